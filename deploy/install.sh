#!/bin/bash
# Install, upgrade or remove hil-controller on 64-bit Raspberry Pi OS, or another Debian with systemd.
set -euo pipefail
umask 022

usage() {
    cat <<'END'
usage: install.sh [--home | --aggregator] [--prefix DIR]
       install.sh --uninstall [--purge] [--prefix DIR]

Installs this checkout as a home's controller; run it again to upgrade. It never changes a config
that exists, and never starts a service that was not running.

  --home        set up the home's service; the default, unless only an aggregator is set up
  --aggregator  set up the aggregator's service
  --uninstall   stop both services and remove the program; keep configs, journal and keys
  --purge       with --uninstall: remove those too
  --prefix DIR  put every file under DIR, and leave users and services alone
END
}

fail() {
    echo "install.sh: $1" >&2
    exit "${2:-1}"
}

role='' uninstall=false purge=false prefix=''
while (($#)); do
    case $1 in
        --home | --aggregator) role=${1#--} ;;
        --uninstall) uninstall=true ;;
        --purge) purge=true ;;
        --prefix)
            [[ -n ${2:-} ]] || fail "--prefix needs a directory" 2
            prefix=$(realpath -m -- "$2")
            [[ $prefix != / ]] || fail "leave --prefix out to install on this system" 2
            shift
            ;;
        -h | --help) usage && exit ;;
        *) usage >&2 && fail "unknown option $1" 2 ;;
    esac
    shift
done
if $purge && ! $uninstall; then fail "--purge goes with --uninstall" 2; fi

checkout=$(realpath -- "$(dirname -- "${BASH_SOURCE[0]}")/..")
program=$prefix/opt/hems
units=$prefix/etc/systemd/system
# Each role's name for its user, and for its folders in /etc and /var/lib.
declare -A names=([home]=hems [aggregator]=hems-aggregator)

on_system() { [[ -z $prefix ]]; }
config_of() { echo "$prefix/etc/${names[$1]}/$1.toml"; }
is_set_up() { [[ -f $units/hems-$1.service ]]; }
is_running() { on_system && [[ $(systemctl is-active "hems-$1" || true) == activ* ]]; }

check_machine() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "needs Python 3.11 or later: Raspberry Pi OS 12 (bookworm) or newer"
    python3 -c 'import sys; sys.exit(sys.maxsize < 2**32)' ||
        fail "needs a 64-bit system: numpy and scipy have no wheels for 32-bit ARM"
    python3 -c 'import ensurepip' 2>/dev/null || fail "needs venv: apt install python3-venv"
}

# Changes with the source and with Python, since a venv does not survive an upgrade of the system.
release_name() {
    cd "$checkout"
    {
        python3 -c 'import sys; print(sys.version_info[:2])'
        find pyproject.toml hil_controller device_drivers sim_devices deploy/systemd \
            -type f -not -path '*/__pycache__/*' -print0 | LC_ALL=C sort -z | xargs -0 sha256sum
    } | sha256sum | cut -c1-12
}

build_release() {
    [[ ! -f $1/complete ]] || return 0
    echo "Installing into $1 ..."
    rm -rf -- "$1"
    python3 -m venv "$1"
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: "$checkout" ||
        fail "the packages could not be installed; whatever was running still is"
    cp -r "$checkout/deploy/systemd" "$1/"
    touch "$1/complete"
}

set_up_role() {
    local name=${names[$role]} config
    config=$(config_of "$role")
    mkdir -p "$prefix/etc/$name" "$prefix/var/lib/$name" "$units" "$prefix/usr/local/bin"
    chmod 700 "$prefix/var/lib/$name"
    # The default state directory is `state` beside the config.
    [[ -e $prefix/etc/$name/state ]] || ln -sfnr "$prefix/var/lib/$name" "$prefix/etc/$name/state"
    [[ -e $config ]] || install -m 640 "$checkout/configs/$role.toml" "$config"
    if on_system; then
        id "$name" &>/dev/null ||
            useradd --system --user-group --groups dialout --home-dir "/var/lib/$name" \
                --shell /usr/sbin/nologin "$name"
        chown "$name:" "/var/lib/$name"
        chgrp "$name" "$config"
    fi
    is_set_up "$role" || install -m 644 "$1/systemd/hems-$role.service" "$units/"
}

activate() {
    local each
    ln -sfnr "$1" "$program/next"
    mv -T "$program/next" "$program/current"
    ln -sfn ../../../opt/hems/current/bin/hems "$prefix/usr/local/bin/hems"
    for each in "${!names[@]}"; do
        if is_set_up "$each"; then install -m 644 "$1/systemd/hems-$each.service" "$units/"; fi
    done
    if on_system; then systemctl daemon-reload; fi
}

install_or_upgrade() {
    local release previous='' each running=()
    check_machine
    mkdir -p "$program/releases"
    exec 9<"$program"
    flock --nonblock 9 || fail "another install.sh is running"
    release=$program/releases/$(release_name)
    if [[ -d $program/current ]]; then previous=$program/$(readlink "$program/current"); fi
    if [[ -z $role ]] && is_set_up aggregator && ! is_set_up home; then role=aggregator; fi
    role=${role:-home}
    build_release "$release"
    if [[ -n $previous && $previous != "$release" ]]; then
        for each in "${!names[@]}"; do
            is_set_up "$each" || continue
            "$release/bin/hems" check --config "$(config_of "$each")" ||
                fail "the new release refuses that config, so the old one stays in place"
            if is_running "$each"; then running+=("hems-$each"); fi
        done
    fi
    set_up_role "$release"
    activate "$release"
    if ((${#running[@]})) && ! systemctl restart "${running[@]}"; then
        activate "$previous"
        systemctl restart "${running[@]}"
        fail "the new release did not start, so the old one is running again; see journalctl -u ${running[0]}"
    fi
    if [[ $previous == "$release" ]]; then
        echo "Up to date."
    else
        for each in "$program"/releases/*; do
            [[ $each == "$release" || $each == "$previous" ]] || rm -rf -- "$each"
        done
        echo "Installed."
    fi
    is_running "$role" || echo "Next: edit $(config_of "$role"), then: sudo systemctl enable --now hems-$role"
}

remove() {
    local each name
    for each in "${!names[@]}"; do
        name=${names[$each]}
        if on_system && is_set_up "$each"; then
            systemctl disable --now "hems-$each"
            if [[ $each == home ]] && systemctl is-failed --quiet hems-home; then
                fail "hems-home did not stop cleanly, so the battery may not have been handed back. Run
  sudo -u hems hems release --config $(config_of home) && sudo systemctl reset-failed hems-home
and uninstall again"
            fi
        fi
        rm -f -- "$units/hems-$each.service"
        if $purge; then
            rm -rf -- "${prefix:-}/etc/${name:?}" "$prefix/var/lib/$name" "$units/hems-$each.service.d"
            if on_system && id "$name" &>/dev/null; then userdel "$name"; fi
        fi
    done
    rm -rf -- "$program" "$prefix/usr/local/bin/hems"
    if on_system; then systemctl daemon-reload; fi
    if $purge; then echo "Removed."; else echo "Removed. Configs, journal and keys are kept; --purge removes them."; fi
}

if on_system; then
    ((EUID == 0)) || fail "run it with sudo, or try it out with --prefix DIR" 2
    [[ -d /run/systemd/system ]] || fail "needs systemd"
fi
if $uninstall; then remove; else install_or_upgrade; fi
