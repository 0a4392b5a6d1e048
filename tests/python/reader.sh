# What stands in for a person who follows a page of the manual. test_docs.py puts the page's blocks after it.
set -euo pipefail
declare -A servers=()
started=0
export UNANIM_ADDR=127.0.0.1:7400

# A server goes to the background, as it would to another terminal.
unanim() {
    case $1 in up | node | coordinator) ;; *) "$BINARY" "$@"; return ;; esac
    local words=" $* " name=server$((++started)) address=127.0.0.1:7400 listen=()
    if [[ $words =~ \ --dir\ ([^ ]+) ]]; then name=${BASH_REMATCH[1]}; fi
    if [[ $words =~ \ --listen\ ([^ ]+) ]]; then address=${BASH_REMATCH[1]}; else listen=(--listen "$address"); fi
    "$BINARY" "$@" "${listen[@]}" &
    servers[$name]=$!
    until (: <"/dev/tcp/${address/://}") 2>/dev/null; do kill -0 "${servers[$name]}" && sleep 0.02 || return 1; done
}

stop_server() {
    kill "${servers[$1]}"
    wait "${servers[$1]}"
    unset "servers[$1]"
}

stop_servers() {
    for name in "${!servers[@]}"; do stop_server "$name"; done
}

await_status() {
    until [[ $(unanim status --json; unanim tx list) == *"$1"* ]]; do sleep 0.1; done
}

start_coordinator() {
    unanim coordinator --dir coordinator --listen 127.0.0.1:7400 "$@" \
        --resource east=unanim://127.0.0.1:7401 --resource west=unanim://127.0.0.1:7402
}

start_etcd() {
    local url=http://127.0.0.1:2379
    etcd --listen-client-urls $url --advertise-client-urls $url --listen-peer-urls http://127.0.0.1:2380 2>etcd.log &
}

open_account() {
    unanim sql -c "@$1 CREATE TABLE acct (id INT PRIMARY KEY, bal INT); @$1 INSERT INTO acct VALUES (1, 100)"
}

start_cluster() {
    unanim node --dir east --listen 127.0.0.1:7401 --archive east-archive
    unanim node --dir west --listen 127.0.0.1:7402
    start_coordinator
    open_account east
    open_account west
}

# Sets ID, also if the commit fails.
transfer() {
    until unanim sql -c "@east SELECT 1; @west SELECT 1" >/dev/null; do sleep 0.1; done
    local answers status=0
    answers=$(unanim sql --json -c "BEGIN; @east UPDATE acct SET bal = bal - 1; @west UPDATE acct SET bal = bal + 1; COMMIT") || status=$?
    [[ $answers =~ \"transaction\":\"([^\"]+) ]]
    ID=${BASH_REMATCH[1]}
    return $status
}

crash_after_decision() {
    stop_server coordinator
    start_coordinator --die-after-decision 1
    if transfer; then return 1; fi
    wait "${servers[coordinator]}" || unset "servers[coordinator]"
}
