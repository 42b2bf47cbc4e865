# Sourced by the other scripts: finds or installs the programs that they need.

# install_package DEBIAN_NAME HOMEBREW_NAME
install_package() {
  if command -v apt-get >/dev/null; then
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
    echo "Installing $1" >&2
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" apt-get install -y -qq "$1" >/dev/null
  elif command -v brew >/dev/null; then
    brew install "$2" >&2
  else
    echo "Install $1, put it on the PATH, and run this again." >&2
    exit 1
  fi
}

# need PROGRAM DEBIAN_NAME HOMEBREW_NAME
need() {
  type -P "$1" >/dev/null || install_package "$2" "$3"
}

need_postgres() {
  local bin
  if bin=$(pg_config --bindir 2>/dev/null) && [ -x "$bin/initdb" ]; then return; fi
  install_package postgresql postgresql@17
  if command -v brew >/dev/null; then PATH="$(brew --prefix postgresql@17)/bin:$PATH"; fi
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) || { echo "$output" >&2; return 1; }
}

# build PROJECT
build() {
  echo "Building $1" >&2
  quietly dotnet build "$1" -c Release
}
