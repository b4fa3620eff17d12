#!/bin/bash
# The tests that `run` runs, each in an empty folder.
# shellcheck disable=SC2154 # `run` sets the variables

odd_writes=(
    "write -P 1 0 512" "write -P 2 4000 200" "write -f -P 3 1M 3M" flush
    "write -z 1500001 70000" "write -z -u 2M 512k" "write -P 4 2200000 1" "write -P 5 8388607 1"
)

# QEMU may drop the unaligned ends of a discard on a file, so the model gets zeroes.
trim_both() {
    io "$front" "${trim:-discard} $1 $2"
    io model "write -z $1 $2"
}

verify_with_fio() {
    fio --name=verify --ioengine=nbd "--uri=$front" --rw=randwrite --bsrange=512-64k --iodepth=8 --fsync=16 \
        --verify=crc32c --verify_state_save=0 --numjobs=2 --size=4M --offset_increment=4M --randseed=1 \
        >fio.log 2>&1 || fail "fio has found wrong data"
}

# exercise ARGUMENT...
exercise() {
    start_front "$@"
    both "${odd_writes[@]}"
    trim_both 3M 1M
    matches_model "$front"
    stop front
    matches_model image

    start_front "$@"
    verify_with_fio
    nbdcopy "$front" model
    stop front
    matches_model image
    [[ ! -s front.log ]] || fail "the plugin has logged an error"
}

test_each_policy_over_an_image() {
    for policy in "${policies[@]}"; do
        new_image
        exercise image "policy=$policy"
    done
}

test_each_policy_over_nbd() {
    truncate --size 1M side.img
    start side file side.img
    for policy in "${policies[@]}"; do
        new_image
        start back file image
        side=()
        [[ $policy != journaled ]] || side=('store-journal=nbd+unix:///?socket=side.sock')
        exercise "backing=$back" "policy=$policy" "${side[@]}"
        stop back
    done
    stop side
}

test_each_policy_with_flash() {
    for policy in "${policies[@]}"; do
        new_image
        rm -f flash
        memory=1M exercise image "policy=$policy" flash=flash flash-size=32M flash-budget=1T
    done
}

# metric NAME: of a plugin that was started with a monitor and --verbose.
metric() {
    curl --silent --noproxy '*' "$(grep -o 'http://127.0.0.1:[0-9]*' front.log | tail -n 1)/metrics" |
        sed -n "s/^holdback_$1 \([0-9]*\).*/\1/p"
}

flash_has_all() {
    matches_model "$front"
    [[ $(metric flash_entries) == 2048 ]]
}

flash_is_rebuilt() {
    [[ $(metric flash_rebuilding) == 0 ]]
}

flash_is_saved_again() {
    ! cmp --silent --bytes 8192 "$1" header
}

# outlives_a_kill FLASH: the image is then read with its server gone, but for one block that is still pending.
outlives_a_kill() {
    local flags=("$back" "flash=$1" flash-size=32M max-delay=3600s metrics=127.0.0.1:0 --verbose)
    new_image
    start back file image
    memory=1M start_front "${flags[@]}"
    wait_until flash_has_all
    stop front
    head -c 8192 "$1" >header
    memory=1M start_front "${flags[@]}"
    both "write -f -P 7 1M 4k"
    wait_until flash_is_rebuilt
    wait_until flash_is_saved_again "$1"
    crash front
    stop back
    memory=1M start_front "${flags[@]}"
    wait_until flash_is_rebuilt
    matches_model "$front"
    (($(metric flash_hits_total) == 2047)) || fail "flash has not answered"
    crash front
}

test_flash_outlives_a_kill_and_is_read_with_the_backing_down() {
    outlives_a_kill flash
}

test_flash_needs_a_path_and_a_size_and_never_takes_the_image() {
    new_image
    refuses "flash= and flash-size= go together" image journal=journal flash=flash
    refuses "flash-budget= needs flash=" image journal=journal flash-budget=1G
    refuses "flash has 1 MiB to 4 TiB" image journal=journal flash=flash flash-size=1k
    for path in image model; do
        start_front image "flash=$path" flash-size=4M
        both "write -P 1 0 4k"
        stop front
        matches_model image
    done
    grep -q "in use" front.log || fail "there is no warning about the image"
    grep -q "holds other data" front.log || fail "there is no warning about the other file"
}

test_server_with_small_requests_and_no_zeroing_will_do() {
    new_image
    start back --filter=nozero --filter=blocksize-policy file image blocksize-maximum=64K blocksize-error-policy=error
    # No trim is offered over it, and this is the nearest request.
    trim="write -z -u" exercise "$back"
    stop back
}

test_server_with_large_sectors_will_do() {
    for policy in ordered write-through; do
        new_image
        start back --filter=blocksize-policy file image blocksize-minimum=4096 blocksize-error-policy=error
        exercise "$back" "policy=$policy"
        stop back
    done
}

test_trim_is_not_offered_where_it_would_take_space() {
    new_image
    start back --filter=nozero file image
    start_front "$back"
    ! nbdinfo --can trim "$front" || fail "it offers to trim"
    stop front
    stop back
}

test_full_backing_and_full_journal_give_enospc() {
    truncate --size 64M image
    start back --filter=error file image error=ENOSPC error-pwrite-rate=1 error-pwrite-file=full
    start front "$plugin" "$back" journal=journal journal-size=8M policy=write-through timeout=1s
    touch full
    head -c 16M /dev/urandom >piece
    # nbdkit 1.32 itself may abort if a client leaves with several requests in flight.
    ! nbdcopy --synchronous piece "$front" 2>copy.log || fail "it has taken more than its journal holds"
    grep -q "No space left" copy.log || fail "the write has failed for another reason"
    rm full
    stop front
    stop back
}

test_monitor_serves_its_socket_and_its_metrics() {
    new_image
    start_front image metrics=127.0.0.1:0 max-delay=3600s --verbose
    both "write -P 1 0 4k"
    (($(metric pending_writes) == 1)) || fail "the metrics lack the write"
    [[ -S journal.control ]] || fail "there is no control socket"
    stop front
}

test_it_offers_fua_trim_zero_and_several_connections() {
    new_image
    start_front image
    for ability in flush fua trim zero fast-zero multi-conn; do
        nbdinfo --can "$ability" "$front" || fail "it cannot $ability"
    done
    head -c 8M /dev/urandom >model
    nbdcopy --connections=4 --threads=4 --request-size=65536 --flush model "$front"
    crash front
    start_front image
    matches_model "$front"
    stop front
}

test_trim_frees_space_and_zeroing_keeps_it() {
    new_image
    start_front image
    both "write -z 0 2M"
    trim_both 4M 4M
    stop front
    matches_model image
    local kib
    kib=$(du -k image | cut -f 1)
    ((kib >= 4096 && kib < 5000)) || fail "the image takes $kib KiB, and should take 4,096"
}

test_clean_stop_drains_from_the_background() {
    new_image
    start back --filter=delay file image wdelay=10ms
    nbdkit --unix front.sock --pidfile front.pid "$plugin" "$back" journal=journal journal-size=32M max-delay=3600s
    wait_until test -s front.pid
    daemon=$(<front.pid)
    both "${odd_writes[@]}"
    ! cmp -s image model || fail "the writes were not held back"
    kill -TERM "$daemon"
    # It holds this lock until it has drained.
    flock --timeout 120 journal true
    daemon=
    matches_model image
    stop back
}

test_start_sends_a_backlog_only_once() {
    new_image
    start back --filter=log --filter=delay file image wdelay=2 logfile=requests
    start_front "$back" max-delay=3600s
    both "write -P 1 0 4k"
    crash front
    start_front "$back"
    stop front
    stop back
    matches_model image
    (($(grep -c ' Write id' requests) == 1)) || fail "the opening before the fork has written too"
}

has_written() {
    (($(grep -c 'wrote 700/700' writer.log) >= $1))
}

# Numbered pieces smaller than a block, each flushed, while the cache drains as fast as it can.
test_kill_loses_no_flushed_write() {
    for policy in "${policies[@]}"; do
        new_image
        start_front image "policy=$policy" max-delay=1ms
        : >writer.log
        for ((piece = 0; piece < 10000; piece++)); do
            printf 'write -P %d %d 700\nflush\n' $((piece % 255 + 1)) $((piece * 700))
        done >commands
        qemu-io --format raw --cache writeback "$front" <commands >>writer.log 2>&1 &
        wait_until has_written 100
        crash front
        wait $! || true

        # That a piece was written shows that the flush before it had been answered.
        local flushed=$(($(grep -c 'wrote 700/700' writer.log) - 1))
        start_front image "policy=$policy"
        head -n $((2 * flushed)) commands | sed -n 's/^write/read/p' >checks
        qemu-io --format raw "$front" <checks >reader.log 2>&1 || fail "under $policy, a flushed write is lost"
        stop front
        qemu-io --format raw image <checks >reader.log 2>&1 || fail "under $policy, the image lacks a write"
        rm -f image.holdback
    done
}

test_write_with_fua_survives_a_kill_without_a_flush() {
    new_image
    start_front image max-delay=3600s
    # The client dies too, and so never flushes.
    (qemu-io --format raw --cache writeback -c "write -f -P 9 100 1000" -c "sigraise 9" "$front" || true) >io.log 2>&1
    crash front
    start_front image
    io "$front" "read -P 9 100 1000"
    stop front
}

is_taken() {
    nbdcopy piece "$front" 2>copy.log
}

is_refused() {
    ! is_taken
}

test_max_lag_refuses_writes_until_an_outage_ends() {
    new_image
    start back file image
    start_front "$back" max-lag=1s timeout=2s
    crash back
    # These are far too few to fill the journal.
    head -c 512 /dev/urandom >piece
    wait_until is_refused
    grep -q "No space left" copy.log || fail "the write has failed for another reason"

    start back file image
    head -c 512 /dev/urandom >piece
    wait_until is_taken
    stop front
    stop back
    cmp -n 512 piece image
}

test_outage_loses_nothing_and_ends_by_itself() {
    for policy in ordered write-through; do
        new_image
        # This server holds writes in a cache, and never gets through a flush.
        start back --filter=log --filter=cache --filter=delay file image wdelay=1000 logfile=requests
        start_front "$back" "policy=$policy" max-delay=1ms
        both "write -P 1 0 64k" &
        wait_until grep -q ' Write id' requests
        crash back
        wait $!

        both "write -P 2 100 5000"
        io "$front" "read -P 2 100 5000"
        ! qemu-io --format raw -c "read 4M 512" "$front" >io.log 2>&1 || fail "a read has made up data"
        start back file image
        wait_until cmp -s image model
        matches_model "$front"

        # Now there is no write to bring the connection back.
        crash back
        start back file image
        matches_model "$front"
        stop front
        stop back
    done
}

test_write_that_timed_out_is_not_overtaken() {
    new_image
    start back file image
    start_front "$back" policy=write-through timeout=2s
    kill -STOP "${pids[back]}"
    both "write -P 1 0 1M" "write -P 2 0 1M"
    wait_until grep -q 'not answered in time' front.log
    kill -CONT "${pids[back]}"
    wait_until cmp -s image model
    stop front
    stop back
    matches_model image
}

test_stop_during_an_outage_keeps_the_writes_for_the_next_start() {
    new_image
    start back file image
    start_front "$back" timeout=1s
    crash back
    both "${odd_writes[@]}"
    stop front
    grep -q 'the backing is behind' front.log || fail "it has stopped without a word"

    start_front "$back"
    io "$front" "read -P 2 4000 200"
    start back file image
    stop front
    stop back
    matches_model image
}

test_it_starts_while_its_backing_is_silent() {
    new_image
    start back file image
    start_front "$back"
    stop front
    kill -STOP "${pids[back]}"
    start_front "$back" timeout=2s
    both "write -P 1 0 4k"
    kill -CONT "${pids[back]}"
    wait_until cmp -s image model
    stop front
    stop back
}

test_first_start_by_root_serves_as_the_user_who_owns_the_files() {
    local root=(env)
    ((EUID == 0)) || root=(sudo)
    chmod go+x "$work" .
    mkdir -m 755 journals
    truncate --size 8M image
    "${root[@]}" chown nobody journals image
    for command in "write -P 7 0 4k" "read -P 7 0 4k"; do
        "${root[@]}" nbdkit --unix - --user nobody "$plugin" image journal=journals/journal journal-size=8M \
            policy=journaled --run "timeout 60 qemu-io --format raw -c '$command' \"\$uri\"" >>front.log 2>&1 ||
            fail "as nobody, it cannot $command"
    done
    [[ $(stat -c %U journals/journal image.holdback) == $'nobody\nnobody' ]] || fail "root has kept a file"
    "${root[@]}" chown "$EUID" journals
}

test_journal_that_another_takes_before_the_fork_stops_the_start() {
    new_image
    # While the plugin has its journal open, this backing puts a locked file in its place.
    start back eval get_size='echo 8388608' pread='exit 1' pwrite='exit 1' flush=true \
        open="if [ -e '$PWD/journal' -a -e '$PWD/taken' ]; then mv '$PWD/taken' '$PWD/journal'; fi"
    local taken
    exec {taken}>taken
    flock "$taken"
    refuses "another process has taken it" "$back" journal=journal journal-size=8M timeout=1s
    exec {taken}>&-
    stop back
}

test_wrong_backing_is_refused_and_left_alone() {
    new_image
    start_front image max-delay=3600s
    both "write -P 1 0 4k"
    refuses "in use" image journal=another
    crash front

    truncate --size 8M other
    truncate --size 4M smaller
    refuses "take-over=true" other journal=journal
    refuses "has 4194304" smaller journal=journal
    start back file other
    refuses "is another" "$back" journal=journal
    stop back
    cmp -n 8M other /dev/zero

    cp image copy
    start_front copy take-over=true
    stop front
    matches_model copy
}

test_bad_parameters_are_refused_before_the_fork() {
    new_image
    refuses "backing= is required" journal=journal
    refuses "journal= is required" image
    refuses "no parameter colour" image journal=journal colour=blue
    refuses "one of ordered, journaled" image journal=journal policy=fast
    refuses "medium=tape" image journal=journal medium=tape
    refuses "memory=much" image journal=journal memory=much
    refuses "max-delay=5" image journal=journal max-delay=5
    refuses "max-lag=0s" image journal=journal max-lag=0s
    refuses "from 8 MiB" image journal=journal journal-size=1M
    refuses "No such file" missing journal=journal
    refuses "not a Holdback journal" image journal=model
    refuses "an NBD URI" ftp://localhost/image journal=journal
    refuses "need the policy journaled" image journal=journal flushes-are-points=true
    refuses "needs store-journal=" "$back" journal=journal policy=journaled
    refuses "cannot reach" "$back" journal=journal journal-size=8M
    start back --readonly file image
    refuses "read-only" "$back" journal=journal
    stop back
    refuses "HOST:PORT" image journal=journal metrics=127.0.0.1:http
    refuses "needs monitor=" image journal=journal control-socket=control
    refuses "memory= is given more than once" image memory=1M memory=2M
    matches_model image
}

test_server_that_is_shutting_down_is_left_for_its_successor() {
    new_image
    start back --filter=error file image error=ESHUTDOWN error-rate=100% error-file="$PWD/leaving"
    pids[former]=${pids[back]}
    start_front backing="$back" max-delay=10ms
    both 'write -P 1 0 64k' flush
    touch leaving
    both 'write -P 2 32k 64k' flush
    start back file image
    wait_until cmp --silent image model
    stop former
    matches_model "$front"
    stop front
    stop back
}

# The ranges of an export that may hold data, as START+LENGTH.
data_of() {
    nbdinfo --map "$1" | awk '$3 < 2 { printf "%s%s+%s", gap, $1, $2; gap = " " }'
}

has_data() {
    local found
    found=$(data_of "$front")
    [[ $found == "$1" ]] || fail "the data is at $found, and should be at $1"
}

# copies_sparsely ARGUMENT...: of the two pieces of `image`, the second is trimmed and a third is written.
copies_sparsely() {
    start_front "$@" max-delay=3600s
    has_data "0+65536 4194304+65536"
    both "write -P 3 6M 64k" "write -z -u 4M 64k"
    has_data "0+65536 6291456+65536"
    # These end inside sectors, and qemu-img takes a whole sector for what its first byte is.
    both "write -z 512 700" "write -P 4 2097252 1"
    qemu-img map -f raw --output=json "$front" | grep -q '"start": 65536,.*"zero": true, "data": false' ||
        fail "qemu-img sees no hole"
    qemu-img convert -f raw -O raw "$front" converted
    # It is not to look for zeroes itself.
    nbdcopy --sparse=0 "$front" copied
    for copy in converted copied; do
        cmp "$copy" model
        (($(du -k "$copy" | cut -f 1) < 1024)) || fail "the $copy image is not sparse"
    done
    stop front
    cmp image model
}

new_sparse_image() {
    rm -f journal* image* converted copied
    truncate --size 8M image
    io image "write -P 1 0 64k" "write -P 2 4M 64k"
    cp image model
}

test_copy_of_a_sparse_image_is_sparse() {
    for policy in "${policies[@]}"; do
        new_sparse_image
        copies_sparsely image "policy=$policy"
    done
    for minimum in 1 4096; do
        new_sparse_image
        start back --filter=blocksize-policy file image "blocksize-minimum=$minimum" blocksize-error-policy=error
        copies_sparsely "$back"
        stop back
    done
}

test_backing_that_cannot_tell_its_holes_counts_as_data() {
    new_sparse_image
    start back --no-sr file image
    start_front "$back" max-delay=3600s
    has_data "0+8388608"
    crash back
    both "write -z -u 0 1M"
    has_data "1048576+7340032"
    start back file image
    stop front
    stop back
}

test_grown_backing_keeps_its_pending_writes() {
    for policy in "${policies[@]}"; do
        new_image
        rm -f image.holdback
        start_front image "policy=$policy" max-delay=3600s
        both "${odd_writes[@]}"
        crash front
        qemu-img resize -q -f raw image 12M
        truncate --size 12M model
        start_front image "policy=$policy" max-delay=3600s
        both "write -P 6 8388000 1M"
        crash front
        start_front image "policy=$policy"
        matches_model "$front"
        stop front
        cmp image model
    done
}

has_seen_shrinking() {
    ! qemu-io --format raw -c "read 1M 512" "$front" >io.log 2>&1 && grep -q 'the export has shrunk' front.log
}

test_server_may_come_back_larger_but_not_smaller() {
    truncate --size 1M side.img
    start side file side.img
    local arguments=("$back" policy=journaled 'store-journal=nbd+unix:///?socket=side.sock' max-delay=1ms)
    new_image
    start back file image
    start_front "${arguments[@]}"
    both "write -P 1 0 64k"
    crash back
    both "write -P 3 32k 64k"
    truncate --size 4M smaller
    start back file smaller
    wait_until has_seen_shrinking
    crash back
    cmp -n 4M smaller /dev/zero

    truncate --size 12M image model
    start back file image
    wait_until cmp -s image model
    stop front
    start_front "${arguments[@]}"
    both "write -P 2 11M 1M"
    stop front
    stop back
    stop side
    cmp image model
}
