#!/bin/bash
# Install, upgrade or remove hil-controller on 64-bit Raspberry Pi OS, or another Debian with systemd.
#
# The power may fail at any line. So a file is written under another name, synced, and only then renamed;
# nothing is believed because it exists; and an upgrade that has not finished is undone at the next boot.
set -euo pipefail
umask 022

usage() {
    cat <<'END'
usage: install.sh [--home | --aggregator] [--prefix DIR]
       install.sh --uninstall [--purge] [--prefix DIR]

Installs this checkout as a home's controller; run it again to upgrade or repair. It never changes
a config that has content, and never starts a service that was not running.

  --home        set up the home's service; the default, unless only an aggregator is set up
  --aggregator  set up the aggregator's service
  --uninstall   stop both services and remove the program; keep configs, journal and keys
  --purge       with --uninstall: remove those too
  --prefix DIR  put every file under DIR, and leave users and services alone
  --at-boot     undo an upgrade that was cut short; hems-roll-back.service runs this
END
}

fail() {
    echo "install.sh: $1" >&2
    exit "${2:-1}"
}

role='' uninstall=false purge=false at_boot=false prefix=''
while (($#)); do
    case $1 in
        --home | --aggregator) role=${1#--} ;;
        --uninstall) uninstall=true ;;
        --purge) purge=true ;;
        --at-boot) at_boot=true ;;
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
trial=$program/trial # exists while an upgrade may still have to be undone
units=$prefix/etc/systemd/system
# Each role's name for its user, and for its folders in /etc and /var/lib.
declare -A names=([home]=hems [aggregator]=hems-aggregator)

changed=false

on_system() { [[ -z $prefix ]]; }
services() { if on_system; then systemctl "$@"; fi; }
config_of() { echo "$prefix/etc/${names[$1]}/$1.toml"; }
state_of() { echo "$prefix/var/lib/${names[$1]}"; }
is_set_up() { [[ -f $units/hems-$1.service ]]; }
is_running() { [[ $(services is-active "hems-$1" || true) == activ* ]]; }

# usage: put_file SOURCE TARGET [OPTION OF install...]
put_file() {
    if cmp -s -- "$1" "$2"; then return 0; fi
    install -D -m 644 "${@:3}" -- "$1" "$2.new"
    sync
    mv -T -- "$2.new" "$2"
    changed=true
}

# usage: put_link TEXT LINK
put_link() {
    if [[ $(readlink -- "$2") == "$1" ]]; then return 0; fi
    mkdir -p -- "${2%/*}"
    ln -sfnT -- "$1" "$2.new"
    mv -T -- "$2.new" "$2"
    changed=true
}

lock() {
    mkdir -p "$program/releases"
    exec 9<"$program"
    flock --nonblock 9 || fail "another install.sh is running"
}

# Releases

check_machine() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "needs Python 3.11 or later: Raspberry Pi OS 12 (bookworm) or newer"
    python3 -c 'import sys; sys.exit(sys.maxsize < 2**32)' ||
        fail "needs a 64-bit system: numpy and scipy have no wheels for 32-bit ARM"
    python3 -c 'import ensurepip' 2>/dev/null || fail "needs venv: apt install python3-venv"
}

# Only an aggregator speaks OpenADR, so a home does without those packages.
extras() { if [[ $role == aggregator ]] || is_set_up aggregator; then echo '[openadr]'; fi; }

# Changes with the source and with Python, since a venv does not survive an upgrade of the system.
source_hash() {
    cd "$checkout"
    {
        python3 -c 'import sys; print(sys.version_info[:2])'
        extras
        find pyproject.toml hil_controller device_drivers sim_devices deploy/systemd \
            -type f -not -path '*/__pycache__/*' -print0 | LC_ALL=C sort -z | xargs -0 sha256sum
    } | sha256sum | cut -c1-12
}

# An empty program exits 0, so only its answer counts.
answers() { [[ -s $1/systemd/hems-home.service && $("$1/bin/hems" --version 2>/dev/null) == "hems "* ]]; }
is_whole() { (cd "$1" && b2sum --check --strict --status checksums) 2>/dev/null && answers "$1"; }

can_run() {
    [[ $("$1/bin/hems" check --config "$checkout/configs/home.toml") == *"a valid config"* ]] &&
        [[ $("$1/bin/hems" run --help) == usage:* ]]
}

build_release() {
    echo "Installing into $1 ..."
    python3 -m venv "$1"
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: "$checkout$(extras)" ||
        fail "the packages could not be installed; whatever was running still is"
    cp -r "$checkout/deploy/systemd" "$1/"
    can_run "$1" || fail "the new release does not run on this machine; whatever was running still is"
    (cd "$1" && find . -type f -not -name checksums.new -exec b2sum {} +) >"$1/checksums.new"
    sync
    mv -T "$1/checksums.new" "$1/checksums"
    sync
}

# Sets `release`. A damaged one is never mended in place, since a service may be running from it.
find_or_build_release() {
    local hash
    hash=$(source_hash)
    for release in "$program/releases/$hash"-*; do
        if is_whole "$release"; then return 0; fi
        [[ $release -ef $program/current ]] || rm -rf -- "$release"
    done
    release=$(mktemp -d "$program/releases/$hash-XXXX")
    chmod 755 "$release"
    build_release "$release"
}

set_up_role() {
    local name=${names[$1]} config state group=()
    config=$(config_of "$1") state=$(state_of "$1")
    mkdir -p "${config%/*}" "$state"
    chmod 700 "$state"
    if on_system; then
        # Unlike useradd, this completes a user who was half made.
        SYSTEMD_LOG_LEVEL=warning systemd-sysusers --inline \
            "u $name - - /var/lib/$name /usr/sbin/nologin" "m $name dialout"
        chown "$name:$name" "$state"
        group=(-g "$name")
    fi
    # The default state directory is `state` beside the config.
    [[ -e ${config%/*}/state ]] || put_link "../../var/lib/$name" "${config%/*}/state"
    if [[ ! -s $config ]]; then
        if [[ -e $config ]]; then echo "$config was empty, so the sample takes its place."; fi
        put_file "$checkout/configs/$1.toml" "$config" -m 640 "${group[@]}"
    fi
    if on_system; then chgrp "$name" "$config"; fi
}

activate() {
    local each
    put_link "releases/${1##*/}" "$program/current"
    put_link ../../../opt/hems/current/bin/hems "$prefix/usr/local/bin/hems"
    for each in "${!names[@]}"; do
        if [[ $each == "$role" ]] || is_set_up "$each"; then
            put_file "$1/systemd/hems-$each.service" "$units/hems-$each.service"
        fi
    done
    sync
    services daemon-reload
}

# The trial of an upgrade

# What a roll-back restores, since the new release may migrate it to a format that the old one cannot use.
# The files left out say what was last done to the inverter or asked by the owner, which stays true.
# usage: for_stored_files FOLDER COMMAND...
for_stored_files() {
    find "$1" -mindepth 1 -maxdepth 1 -type f -not -name found-settings.json -not -name writes-in-doubt.json \
        -not -name write-budget.json -not -name controls.json -exec "${@:2}" {} +
}

copy_state() {
    rm -rf -- "$1"/rolled-back-*
    mkdir -m 700 "$1/before-upgrade.new"
    for_stored_files "$1" cp -p -t "$1/before-upgrade.new"
    sync
    mv -T "$1/before-upgrade.new" "$1/before-upgrade"
    sync
}

# In two halves that can each be repeated, so that a journal never meets the other release's log.
restore_state() {
    if [[ -d $1/before-upgrade ]]; then
        for_stored_files "$1" mv -t "$(mktemp -d "$1/rolled-back-XXXX")"
        sync
        mv -T "$1/before-upgrade" "$1/before-upgrade.returning"
        sync
    fi
    if [[ -d $1/before-upgrade.returning ]]; then for_stored_files "$1/before-upgrade.returning" mv -t "$1"; fi
}

# usage: begin_trial PREVIOUS [RUNNING ROLE...]
begin_trial() {
    mkdir "$trial.new"
    install -m 755 "$checkout/deploy/install.sh" "$trial.new/"
    echo "${1##*/}" "${@:2}" >"$trial.new/before"
    sync
    mv -T "$trial.new" "$trial"
    sync
}

end_trial() {
    local each
    sync
    if [[ -d $trial ]]; then mv -T "$trial" "$trial.new"; fi
    sync
    rm -rf -- "$trial.new"
    for each in "${!names[@]}"; do rm -rf -- "$(state_of "$each")"/before-upgrade*; done
}

roll_back() {
    local before each role=''
    read -ra before <"$trial/before"
    for each in "${before[@]:1}"; do
        # At boot nothing runs yet, and a stop would cancel the start that is waiting for us.
        $at_boot || services stop "hems-$each"
        restore_state "$(state_of "$each")"
    done
    activate "$program/releases/${before[0]}"
    end_trial
    for each in "${before[@]:1}"; do $at_boot || services start "hems-$each"; done
    echo "The old release is back in place." >&2
}

# After an installer that was killed. If the new release came up all the same, it has been at work since.
settle_trial() {
    local before each
    if [[ -d $trial ]]; then
        read -ra before <"$trial/before"
        for each in "${before[@]:1}"; do
            if [[ $(services is-active "hems-$each" || true) != active ]]; then
                roll_back
                break
            fi
        done
    fi
    end_trial
}

# usage: switch_to RELEASE PREVIOUS [RUNNING ROLE...]    With no previous release there is no way back.
switch_to() {
    local each
    trap '' HUP INT TERM PIPE # a lost terminal must not leave the services stopped
    if [[ -n $2 ]]; then
        begin_trial "${@:2}"
        trap roll_back EXIT
    fi
    for each in "${@:3}"; do
        services stop "hems-$each"
        if [[ -n $2 ]]; then copy_state "$(state_of "$each")"; fi
    done
    activate "$1"
    for each in "${@:3}"; do
        services start "hems-$each" || fail "the new release did not start; see journalctl -u hems-$each"
    done
    trap - EXIT
    end_trial
    trap - HUP INT TERM PIPE
}

# Commands

install_or_upgrade() {
    local release previous='' each running=() outcome=Installed.
    check_machine
    lock
    settle_trial
    if [[ -z $role ]] && is_set_up aggregator && ! is_set_up home; then role=aggregator; fi
    role=${role:-home}
    find_or_build_release
    if [[ $program/current -ef $release ]] || answers "$program/current"; then
        previous=$program/$(readlink "$program/current")
    fi
    for each in "${!names[@]}"; do
        [[ $each == "$role" ]] || is_set_up "$each" || continue
        set_up_role "$each"
        if is_running "$each"; then running+=("$each"); fi
        if [[ -n $previous && $previous != "$release" ]] && is_set_up "$each"; then
            "$release/bin/hems" check --config "$(config_of "$each")" ||
                fail "the new release refuses that config, so the old one stays in place"
        fi
    done
    put_file "$release/systemd/hems-roll-back.service" "$units/hems-roll-back.service"
    put_link ../hems-roll-back.service "$units/multi-user.target.wants/hems-roll-back.service"
    if [[ $previous == "$release" ]]; then
        if is_set_up "$role"; then outcome=Repaired.; fi
        activate "$release"
        if $changed; then echo "$outcome"; else echo "Up to date."; fi
    else
        switch_to "$release" "$previous" "${running[@]}"
        for each in "$program"/releases/*; do
            [[ $each == "$release" || $each == "$previous" ]] || rm -rf -- "$each"
        done
        sync
        echo "Installed."
    fi
    is_running "$role" || say_what_is_next
}

say_what_is_next() {
    local config start="sudo systemctl enable --now hems-$role"
    config=$(config_of "$role")
    if ! cmp -s "$config" "$checkout/configs/$role.toml"; then
        echo "hems-$role is not running. To start it: $start"
    elif [[ $role == home ]]; then
        echo "Next, with your inverter's address: sudo hems setup ADDRESS"
    else
        echo "Next: edit $config, then: $start"
    fi
}

require_hand_back() {
    local record release
    record=$(state_of home)/found-settings.json
    release="sudo -u hems hems release --config $(config_of home)"
    if grep -qs '"value": *{ *"' "$record"; then
        fail "the battery has not been handed back. Run
  $release
and uninstall again. If the inverter is gone for good, delete $record instead"
    fi
    # Status 2 is a refused config: that run never reached the inverter.
    if [[ $(services is-active hems-home || true) == failed && $(services show -P ExecMainStatus hems-home) != 2 ]]; then
        fail "hems-home did not stop cleanly, so the battery may not have been handed back. Run
  $release && sudo systemctl reset-failed hems-home
and uninstall again"
    fi
}

remove() {
    local each name
    lock
    settle_trial
    for each in "${!names[@]}"; do
        is_set_up "$each" || continue
        services stop "hems-$each"
        if [[ $each == home ]]; then require_hand_back; fi
    done
    for each in "${!names[@]}" roll-back; do
        rm -f -- "$units/hems-$each.service"{,.new} "$units"/*.wants/"hems-$each.service"
        services reset-failed "hems-$each" 2>/dev/null || true
    done
    sync
    rm -rf -- "$program" "$prefix/usr/local/bin/hems"
    for each in "${!names[@]}"; do
        $purge || continue
        name=${names[$each]}
        rm -rf -- "${prefix:-}/etc/${name:?}" "$prefix/var/lib/$name" "$units/hems-$each.service.d"
        if on_system && id "$name" &>/dev/null; then userdel "$name"; fi
        if on_system && getent group "$name" >/dev/null; then groupdel "$name"; fi
    done
    sync
    services daemon-reload
    if $purge; then echo "Removed."; else echo "Removed. Configs, journal and keys are kept; --purge removes them."; fi
}

main() {
    if on_system; then
        ((EUID == 0)) || fail "run it with sudo, or try it out with --prefix DIR" 2
        [[ -d /run/systemd/system ]] || fail "needs systemd"
    fi
    if $at_boot; then
        lock
        if [[ -d $trial ]]; then roll_back; fi
    elif $uninstall; then
        remove
    else
        install_or_upgrade
    fi
}

# The tests source this file, to put a stand-in in systemd's place.
if [[ ${BASH_SOURCE[0]} == "$0" ]]; then main; fi
