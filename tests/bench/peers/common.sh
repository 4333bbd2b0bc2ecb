# shellcheck shell=bash
# Sourced by each peer's script, which is run as: PEER up|down DIR. `up` writes DIR/env.
set -euo pipefail
[[ $# == 2 && $1 =~ ^(up|down)$ ]] || {
    echo "usage: $0 up|down DIR" >&2
    exit 2
}
dir=$(realpath -m "$2")

install_packages() { # LIST
    "$(dirname "$0")/../../../deploy/install-packages" bench "$1"
}

require_empty_dir() {
    [[ -z $(ls -A "$dir" 2>/dev/null) ]] || {
        echo "$dir is not empty" >&2
        exit 1
    }
}

write_env() { # PORT ACCESS_KEY SECRET_KEY
    echo "export AWS_ENDPOINT_URL=http://127.0.0.1:$1 AWS_ACCESS_KEY_ID=$2" \
        "AWS_SECRET_ACCESS_KEY=$3 AWS_EC2_METADATA_DISABLED=true" >"$dir/env"
}

ours() { # PID: alive, and not a recycled pid
    grep -qsF "$dir/" "/proc/$1/cmdline"
}

stop() { # PID_FILE [-]: with a dash, the whole group that the process leads
    local pid
    [[ -s $1 ]] || return 0
    pid=$(<"$1")
    if ours "$pid"; then kill -- "${2:-}$pid"; fi
    for _ in {1..150}; do
        ours "$pid" || break
        sleep 0.1
    done
    if ours "$pid"; then kill -KILL -- "${2:-}$pid"; fi
    rm -f "$1"
}
