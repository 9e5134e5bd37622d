# shellcheck shell=bash
# Sourced in the guest. Holds the installer at each moment while the host saves the disk.
# /share/moments has a line for each, in order: a name, and a condition that becomes true at that moment.

reached() {
    # On a real system the log or the daemon soon syncs some file. That commits everybody's names, and only
    # its own data, which is the worst that a cut can meet.
    echo "$1" >/var/tmp/moment
    sync /var/tmp/moment
    echo "$1" >/share/moment.new
    mv /share/moment.new /share/moment
    while [[ -e /share/moment ]]; do sleep 0.2; done
}

before_each_command() {
    if ((BASH_SUBSHELL == 0 && ${#moments[@]})) && eval "${moments[0]#* }"; then
        reached "${moments[0]%% *}"
        moments=("${moments[@]:1}")
    fi
}

install_with_moments() {
    # The installer only waits while pip works, so this one is watched for from outside.
    (
        until compgen -G '/opt/hems/releases/*-*/lib/*/site-packages/numpy' >/dev/null; do sleep 4; done
        reached unpacking
    ) &
    BASH_ENV=/share/moments.sh "$1"
    kill $! 2>/dev/null || true
    sleep 5
    reached finished
}

if [[ $0 == */install.sh ]]; then
    unset BASH_ENV
    mapfile -t moments </share/moments
    set -o functrace
    trap before_each_command DEBUG
fi
