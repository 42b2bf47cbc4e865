# Completion for cdc in fish. To load it: cdc completion fish > ~/.config/fish/completions/cdc.fish
function __cdc_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l program (string replace -r '^~' $HOME -- $words[1])
    set -e words[1]
    set -l lines ($program __complete "=$current" $words 2>/dev/null </dev/null)
    set -l option (string match -r -- '^--[^=]+=' "$current")
    set -l path (string replace -r -- '^--[^=]+=' '' "$current")
    switch "$lines[1]"
        case files
            string join \n -- "$option"(__fish_complete_path "$path")
        case directories
            string join \n -- "$option"(__fish_complete_directories "$path")
        case words
            set -e lines[1]
            string join \n -- $lines
    end
end

complete -c cdc -f -a '(__cdc_complete)'
