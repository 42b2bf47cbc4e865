# Completion for cdc in bash. To load it, add this line to ~/.bashrc: eval "$(cdc completion bash)"
_cdc() {
  local current=${COMP_WORDS[COMP_CWORD]} before=("${COMP_WORDS[@]:1:COMP_CWORD-1}") kind= line
  [[ $current != = ]] || current=
  COMPREPLY=()
  while IFS= read -r line; do
    if [[ -z $kind ]]; then kind=$line; else COMPREPLY+=("${line%%$'\t'*}"); fi
  done < <("${1/#\~/$HOME}" __complete "=$current" ${before[@]+"${before[@]}"} 2>/dev/null </dev/null)

  # Bash offers files when there is no other match. Bash 3 has no compopt to turn that off.
  case $kind in
    words) compopt +o default 2>/dev/null ;;
    directories) compopt +o default -o dirnames 2>/dev/null ;;
  esac
  return 0
}
complete -o default -F _cdc cdc
