#compdef cdc
# Completion for cdc in zsh. To load it, add this line to ~/.zshrc, after compinit: eval "$(cdc completion zsh)"
_cdc() {
  local -a lines
  local program=${(Q)words[1]}
  lines=("${(@f)$("${program/#\~/$HOME}" __complete "=$PREFIX" "${(@Q)words[2,CURRENT-1]}" 2>/dev/null </dev/null)}")
  case $lines[1] in
    files) compset -P '--*='; _files ;;
    directories) compset -P '--*='; _files -/ ;;
    words)
      shift lines
      lines=("${(@)lines/$'\t'/:}")
      lines=("${(@)lines%:}")
      _describe cdc lines
      ;;
  esac
}

# As a file _cdc on the fpath, this script is the body of the function.
if [[ $funcstack[1] == _cdc ]]; then _cdc "$@"; else compdef _cdc cdc; fi
