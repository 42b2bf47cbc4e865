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

# Debian puts nats-server in /usr/sbin.
need_redis_and_nats() {
  need redis-server redis-server redis
  PATH=$PATH:/usr/sbin need nats-server nats-server nats-server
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

# publish [OPTION]...: puts the program, as users get it, in artifacts/cdc.
publish() {
  echo "Publishing src/Service" >&2
  quietly dotnet publish src/Service -c Release -o artifacts/cdc "$@"
}

# pack [OPTION]...: puts the tool and the libraries in artifacts/packages.
pack() {
  echo "Packing" >&2
  rm -rf artifacts/packages
  quietly dotnet pack CdcService.sln -c Release -o artifacts/packages "$@"
}

# Where servers from conda-forge are kept. As root they run as another user, who may have no way into the checkout.
if [ -z "${CDC_TEST_SERVERS:-}" ]; then
  if [ "$(id -u)" = 0 ]; then CDC_TEST_SERVERS=/var/cache/cdc-servers; else CDC_TEST_SERVERS=$PWD/artifacts/servers; fi
fi
export CDC_TEST_SERVERS

# conda_server NAME PACKAGE...: installs the packages in $CDC_TEST_SERVERS/NAME, once. It fails without micromamba.
conda_server() {
  local prefix=$CDC_TEST_SERVERS/$1
  [ ! -e "$prefix/.installed" ] || return 0
  type -P micromamba >/dev/null || return 1
  echo "Installing ${*:2}" >&2
  rm -rf "$prefix"
  quietly micromamba create -y -p "$prefix" --override-channels -c conda-forge "${@:2}" || return 1
  chmod -R a+rX "$prefix" && chmod a+rx "$CDC_TEST_SERVERS" && touch "$prefix/.installed"
}

conda_postgres() {
  conda_server "postgresql-$1" "postgresql=$1"
}

conda_opensearch() {
  conda_server opensearch opensearch=2.19.1 openjdk=21 && mkdir -p "$CDC_TEST_SERVERS/opensearch/libexec/opensearch/plugins"
}

conda_valkey() {
  conda_server valkey valkey-server
}

conda_meilisearch() {
  conda_server meilisearch meilisearch
}

# AWS's own signers for JavaScript, which cdc's RDS and MSK tokens are compared with.
need_rds_signer() {
  local modules="$CDC_TEST_SERVERS/rds-signer/node_modules"
  [ ! -d "$modules/@aws-sdk/rds-signer" ] || [ ! -d "$modules/aws-msk-iam-sasl-signer-js" ] || return 0
  need npm npm node
  echo "Installing @aws-sdk/rds-signer and aws-msk-iam-sasl-signer-js" >&2
  mkdir -p "$CDC_TEST_SERVERS/rds-signer"
  quietly npm install --prefix "$CDC_TEST_SERVERS/rds-signer" --ignore-scripts --no-audit --no-fund \
    @aws-sdk/rds-signer@3 aws-msk-iam-sasl-signer-js@1
}

# postgres_bin MAJOR: prints the directory of that version's programs, which are the system's or else conda-forge's.
postgres_bin() {
  local bin
  bin=$(pg_config --bindir)
  if [[ $("$bin/postgres" --version) == *") $1."* ]]; then echo "$bin"; return; fi
  [[ $1 == 1[4-8] ]] || { echo "PostgreSQL $1 is not supported; choose from 14 to 18." >&2; return 1; }
  conda_postgres "$1" || { echo "PostgreSQL $1 comes from conda-forge. Put micromamba on the PATH, and run this again." >&2; return 1; }
  echo "$CDC_TEST_SERVERS/postgresql-$1/bin"
}
