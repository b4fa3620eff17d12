// Holdback, an embedded write-back cache. Link with `pkg-config --cflags --libs holdback`.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// This file is generated from ffi/src by `make -C ffi header`.
//
// Statuses. A call returns HOLDBACK_OK, a positive answer that its comment names, or a negative error,
// whose message is in `holdback_error_message`. A write that fails has changed nothing, unless the error
// says that it may have.
//
// Pointers. NULL is an error unless the comment allows it; a `_free` ignores it. Any other pointer must be
// valid. A string ends in NUL, and is UTF-8 unless it is a path. A buffer is a pointer and a length, and
// but for a key may be NULL if that is 0. Nothing else may change either during the call. A handle comes
// from this library and has not been taken back. A value is all zeros, or this library has filled it and it
// has not been released since.
//
// Ownership. A function *borrows* its arguments for the call, unless its comment says more. It *gives* a
// handle that you must free, or a value that you must release; if it fails, that is NULL or empty. It
// *takes* what you may no longer use, and *lends* what you must not free. Free in any order.
//
// Threads. "Any": from any threads at once. "One at a time": from any thread, while no other call uses
// that handle. "Alone": as the last call on that handle, after all others have returned.
//
// Callbacks. One gets the context that was given with it. It must return, and not throw or longjmp. It
// fails with a negative status, best through `holdback_error_set`. Holdback takes a value that it fills,
// which starts empty. A callback of a store, a backing or an operator must not use what it serves.
//
// Structs. In a *sized* struct, set `size` to its sizeof, and zero each field that you do not set: 0 and
// NULL ask for the default. Fields are only added at the end, so a program works with later libraries, and
// an earlier library refuses a field that it does not know unless that is 0. When it fills a struct that
// is longer than it knows, it zeroes the rest and lowers `size` to what it knows. A *lent* struct belongs to
// Holdback, and its `size` says which fields it has.
//
// Fork. In a forked child, a call on the parent's handle fails with HOLDBACK_ERROR_FORKED, and a `_free`
// does nothing. Only queues and values may cross a fork, and a child must not return from a callback.


#ifndef HOLDBACK_H
#define HOLDBACK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifndef __cplusplus
// A pointer to a sized struct with these fields, which lasts to the end of the block:
// `HOLDBACK_SIZED(holdback_merge_t, .name = "add", .amount = 5)`.
#define HOLDBACK_SIZED(type, ...) (&(type){.size = sizeof(type), __VA_ARGS__})
#endif

// The longest key. A store may have a lower limit of its own.
#define HOLDBACK_MAX_KEY_BYTES 4096

// The largest value, and the largest operand of a merge.
#define HOLDBACK_MAX_VALUE_BYTES (16 << 20)

// The largest session, as encoded. It must also fit in a quarter of the journal.
#define HOLDBACK_MAX_SESSION_BYTES (64 << 20)

// The room for a cause in a struct, its NUL included. A longer one is cut.
#define HOLDBACK_CAUSE_BYTES 512

// The room for buckets in a histogram.
#define HOLDBACK_MAX_BUCKETS 64

// The bytes behind a volume: a file, a block device, a network disk.
typedef struct holdback_backing_t holdback_backing_t;

// The changes and mark moves that a store commits together. It lasts for one call of `apply`.
typedef struct holdback_batch_t holdback_batch_t;

// The options of a cache that is about to be opened.
typedef struct holdback_builder_t holdback_builder_t;

// A write-back cache. Any number of threads may share the handle.
typedef struct holdback_cache_t holdback_cache_t;

// The calls that one event loop has submitted and not yet collected. Only freeing it may wait.
typedef struct holdback_completions_t holdback_completions_t;

// The right to fill one missing entry.
typedef struct holdback_fill_lease_t holdback_fill_lease_t;

// A named queue of one cache. Queues drain in parallel and fail apart.
typedef struct holdback_queue_t holdback_queue_t;

// The keys that a scan has found so far. It lasts for one call of `scan`.
typedef struct holdback_scan_t holdback_scan_t;

// Reads and writes that take effect together or not at all.
//
// Any call can fail with `HOLDBACK_ERROR_CONFLICT`, after which the session cannot commit. After
// another error it can go on, unless it has become too large. A plain write of a key waits for a
// session's lease on it, so make none from inside one.
typedef struct holdback_session_t holdback_session_t;

// The database behind a cache.
typedef struct holdback_store_t holdback_store_t;

// The dead letters that arise from now on.
typedef struct holdback_subscription_t holdback_subscription_t;

// The options of a volume that is about to be opened.
typedef struct holdback_volume_builder_t holdback_volume_builder_t;

// An array of bytes, cached in front of a backing. Any number of threads may share the handle.
//
// A range past the end fails with `HOLDBACK_ERROR_OUT_OF_RANGE`, and changes nothing. As on a disk,
// calls that overlap in both time and range may mix.
typedef struct holdback_volume_t holdback_volume_t;

// Tells whether a scan's read of a key has been overtaken. It lasts for one call of the callback.
typedef struct holdback_watch_t holdback_watch_t;

// How a call ended: `HOLDBACK_OK`, a positive answer, or a negative `HOLDBACK_ERROR_*`. Later
// releases may add errors.
typedef int32_t holdback_status_t;

// Why a journal and a store do not belong together: a `HOLDBACK_MISMATCH_*`.
typedef uint32_t holdback_mismatch_t;

// How much a log line matters: a `HOLDBACK_LOG_*`.
typedef uint32_t holdback_log_level_t;

// Takes a log line. It runs on any thread, and must neither call Holdback nor fork. If it blocks, work goes
// on after a quarter of a second, and past 1,024 waiting lines the rest are dropped and counted.
typedef void (*holdback_log_fn)(void *context, holdback_log_level_t level, const char *message);

// A reference to a value, which stays as it is until `holdback_value_release`, even if its key is
// written or its cache is freed. Move the struct as you like, but release only one copy.
//
// A call that gives no value leaves the struct empty, which is all zeros. This struct never grows.
typedef struct {
    // The bytes, with no NUL behind them. It is NULL only if the struct is empty.
    const void *data;
    size_t len;
    // What to give to a compare-and-swap.
    uint64_t version;
    // The Unix time, in seconds, from which the value reads as a miss, or 0 for never.
    uint64_t expires_at;
    // Bits that Holdback keeps and does not interpret.
    uint32_t flags;
    // Not for callers.
    uint32_t reserved;
    // Not for callers.
    uint64_t owner[7];
} holdback_value_t;

// How to open a SQL store. A sized struct.
typedef struct {
    size_t size;
    // The default is "holdback_kv". A missing table is created if it has the default columns.
    const char *table;
    // The default is "k".
    const char *key_column;
    // The default is "v".
    const char *value_column;
    // The default is "flags". "" means that there is none.
    const char *flags_column;
    // The default is "expires_at". "" means that there is none.
    const char *expiry_column;
    // A file whose first line is the password. It is read for each new connection.
    const char *password_file;
    // The longest wait for a connection, a lock or an answer. The default is 10 s.
    uint64_t timeout_ms;
    // The most connections for loads, and as many again for writes. The default is 16.
    size_t pool_size;
    // Row patterns such as "user:{id}=users", which make keys rows of tables of yours.
    const char *const *rows;
    size_t row_count;
} holdback_store_options_t;

// What a change does: a `HOLDBACK_CHANGE_*`.
typedef uint32_t holdback_change_kind_t;

// The type of a statement's parameter: a `HOLDBACK_PARAM_*`.
typedef uint32_t holdback_param_kind_t;

// A parameter of a statement. This struct never grows.
typedef struct {
    holdback_param_kind_t kind;
    int64_t integer;
    double real;
    const void *data;
    size_t len;
} holdback_param_t;

// One change to a store's data. Reject one whose kind you do not know. A lent struct.
typedef struct {
    size_t size;
    holdback_change_kind_t kind;
    uint32_t flags;
    const void *key;
    size_t key_len;
    const void *value;
    size_t value_len;
    // In Unix seconds, or 0 for never.
    uint64_t expires_at;
    const char *statement;
    const holdback_param_t *params;
    size_t param_count;
    // How many more changes are in its chunk. A chunk holds each key at most once, so it suits one
    // set-based statement. Apply all of it before you ask for a change of the next.
    size_t left_in_chunk;
} holdback_change_t;

// A compare-and-set of one progress mark. To a store, marks are opaque text. A lent struct.
typedef struct {
    size_t size;
    const char *name;
    // What the mark must hold now. NULL means that it must not exist.
    const char *from;
    // What it holds afterwards.
    const char *to;
} holdback_mark_move_t;

// Bytes that someone else owns, such as one key of a list. This struct never grows.
typedef struct {
    const void *data;
    size_t len;
} holdback_bytes_t;

// A store of your own. It needs `load` and `apply`. A sized struct.
//
// Holdback calls it from several threads at once and cannot interrupt it, so give each call a time
// limit. A callback fails with a `HOLDBACK_ERROR_STORE_*`, which decides what Holdback does next. Any
// other error counts as ambiguous from `apply`, rejected from the two that admit, and else transient.
typedef struct {
    size_t size;
    // The first argument of each callback.
    void *context;
    // Names the store for people. It goes into logs and the journal, so leave out passwords.
    const char *description;
    // Fills `value` with the committed value of `key`, expired or not, or returns
    // `HOLDBACK_NOT_FOUND`. It must not see the changes of an `apply` that is running.
    holdback_status_t (*load)(void *context, const void *key, size_t key_len, holdback_value_t *value);
    // Applies every change of `batch`, and returns once that is durable. A store that keeps marks
    // does it in one transaction with the batch's mark moves, and fails with
    // `HOLDBACK_ERROR_STORE_FENCED` if a mark does not hold what its move starts from.
    holdback_status_t (*apply)(void *context, holdback_batch_t *batch);
    // Loads several keys in one round trip, such as misses that come at the same time. It
    // leaves empty the values of those that have none.
    holdback_status_t (*load_many)(void *context,
                                   const holdback_bytes_t *keys,
                                   size_t count,
                                   holdback_value_t *values);
    // Fills `mark` with the committed progress mark called `name`, or returns `HOLDBACK_NOT_FOUND`.
    // With this the store keeps marks, and each change takes effect exactly once. Without it, the
    // store may see a change again. A name has at most 100 bytes and a mark 200, of printable ASCII.
    holdback_status_t (*mark)(void *context, const char *name, holdback_value_t *mark);
    // Refuses, before it is acknowledged, a put or a delete that the store certainly cannot hold.
    // It runs on every write, so it must not wait.
    holdback_status_t (*admit)(void *context, const holdback_change_t *change);
    // The same for SQL and commands. Without this the store takes none.
    holdback_status_t (*admit_command)(void *context, const holdback_change_t *change);
    // Lists with `holdback_scan_push`, for preloading and scans, up to `limit` keys that start with
    // `prefix`. They come in a fixed order of your choice, from behind `after`, which is NULL at the start.
    holdback_status_t (*scan)(void *context,
                              const holdback_bytes_t *prefix,
                              const holdback_bytes_t *after,
                              size_t limit,
                              holdback_scan_t *scan);
    // Deletes up to `limit` rows whose expiry is `unix_seconds` or earlier, and counts them.
    holdback_status_t (*sweep)(void *context, uint64_t unix_seconds, size_t limit, size_t *count);
    // Runs once, after the last other callback. That is when the store's last handle and cache are
    // freed, or later, on Holdback's thread, if a call was stuck then.
    void (*destroy)(void *context);
    // Whether the merges, increments, appends and touches of `key` are to come as `HOLDBACK_CHANGE_MERGE`.
    // Another program's change to the value then survives them. Without this or without `mark`, their result
    // comes as a put. It must not wait, and its answer must not change.
    bool (*takes_deltas)(void *context, const void *key, size_t key_len);
} holdback_store_callbacks_t;

// How the journal is written: a `HOLDBACK_MEDIUM_*`.
typedef uint32_t holdback_medium_t;

// When a write is acknowledged, and what the store sees: a `HOLDBACK_POLICY_*`.
typedef uint32_t holdback_policy_t;

// Who helps a synchronous policy catch up after an outage: a `HOLDBACK_RECOVERY_*`.
typedef uint32_t holdback_recovery_t;

// What a write does when the journal is full: a `HOLDBACK_WHEN_FULL_*`.
typedef uint32_t holdback_when_full_t;

// What follows when the store rejects an acknowledged write: a `HOLDBACK_WHEN_REJECTED_*`.
typedef uint32_t holdback_when_rejected_t;

// Takes the bytes that recovery has read so far, and the total. It runs on the thread that opens.
typedef void (*holdback_progress_fn)(void *context, uint64_t done, uint64_t total);

// A merge operator of your own. It needs `apply`. A sized struct.
//
// Its callbacks must be pure and quick, and may call only `holdback_value_init` and
// `holdback_error_set`: they run on any thread, maybe more than once, and under a lock.
typedef struct {
    size_t size;
    // The first argument of each callback.
    void *context;
    // Fills `result` with what `operand` makes of `base`, which is NULL if the key has no value.
    // An error means that the merge does not apply to this base.
    holdback_status_t (*apply)(void *context,
                               const holdback_bytes_t *base,
                               const holdback_bytes_t *operand,
                               holdback_value_t *result);
    // Refuses, before it is acknowledged, an operand that could apply to no base.
    holdback_status_t (*check)(void *context, const holdback_bytes_t *operand);
    // Fills `folded` with one operand that has the effect of `first` and then `second` on every base,
    // or returns `HOLDBACK_NOT_FOUND`. Folding saves journal space during an outage.
    holdback_status_t (*fold)(void *context,
                              const holdback_bytes_t *first,
                              const holdback_bytes_t *second,
                              holdback_value_t *folded);
    // Runs once, after the last other callback.
    void (*destroy)(void *context);
} holdback_operator_callbacks_t;

// What a write does: a `HOLDBACK_WRITE_*`.
typedef uint32_t holdback_write_kind_t;

// When a write returns: a `HOLDBACK_DURABILITY_*`.
typedef uint32_t holdback_durability_t;

// What else a write does: any of `HOLDBACK_IF_VERSION`, `HOLDBACK_AND_TOUCH` and `HOLDBACK_RETURNING`.
typedef uint32_t holdback_modifiers_t;

// An edit that is made without reading the store. It keeps the flags and the expiry. A sized struct.
typedef struct {
    size_t size;
    // "add" adds `amount` to a signed 64-bit decimal, which starts at 0. "append" appends `operand`.
    // "json" makes the edit in `operand` to a document. Any other name is an operator of your own.
    const char *name;
    const void *operand;
    size_t operand_len;
    // For "add" alone, which takes no operand.
    int64_t amount;
} holdback_merge_t;

// Any write of one key. Flags, an expiry, a version or `or_insert` that it has no use for make it
// fail with `HOLDBACK_ERROR_INVALID`. A sized struct.
typedef struct {
    size_t size;
    holdback_write_kind_t kind;
    // In a session, the session's own counts.
    holdback_durability_t durability;
    const void *key;
    size_t key_len;
    const void *value;
    size_t value_len;
    // The flags of a whole new value. Other writes keep those that are there.
    uint32_t flags;
    holdback_modifiers_t modifiers;
    // Makes a whole new value, or a touched one, expire after this long, rounded up to a second.
    uint64_t ttl_ms;
    // The same, at a Unix time in seconds. Set at most one of the two.
    uint64_t expires_at;
    uint64_t version;
    uint64_t amount;
    const holdback_merge_t *merge;
    // Sends the write to the store through a named queue. In a session, the session's own counts.
    const holdback_queue_t *queue;
    // Where the write would return `HOLDBACK_NOT_FOUND`, it writes this value, with its own flags and
    // expiry. The reference stays yours.
    const holdback_value_t *or_insert;
    // In place of `value`: its pieces, one behind the other.
    const holdback_bytes_t *parts;
    size_t part_count;
} holdback_write_t;

// What a write has made, beyond its status. A sized struct.
typedef struct {
    size_t size;
    // The version of a value that was set, appended to, prepended to or touched.
    uint64_t version;
    // What a counter holds after an increment or a decrement.
    uint64_t counter;
    // The value after a touch or with `HOLDBACK_RETURNING`, which you must release. Else it is empty.
    holdback_value_t value;
    // The write's record in the journal. It is 0 in a session, and if the write wrote nothing or went
    // straight to the store.
    uint64_t sequence;
} holdback_outcome_t;

// How a miss on a derived entry takes in the pending sessions that map to it: a `HOLDBACK_ON_MISS_*`.
typedef uint32_t holdback_on_miss_t;

// Fills `value` with a derived entry, usually from a query of the store's database, or returns
// `HOLDBACK_NOT_FOUND`. It runs on the caller's thread, and must not use the caller's session.
typedef holdback_status_t (*holdback_compute_fn)(void *context, holdback_value_t *value);

// The body of a session. It may run several times, so it should have no other effects. An error
// aborts the session, and any other status commits it.
typedef holdback_status_t (*holdback_session_fn)(void *context, holdback_session_t *session);

// How a submitted call has ended. A sized struct.
typedef struct {
    size_t size;
    // What the call was submitted with.
    uint64_t tag;
    // What the blocking call would have returned. An error's message is in `holdback_error_message`.
    holdback_status_t status;
    // As in `holdback_outcome_t`.
    uint64_t version;
    uint64_t counter;
    // What a fetch has found, or a write has returned. You must release it.
    holdback_value_t value;
    // The record of a write or a session, as in `holdback_outcome_t`. For word of delivery, how far the
    // store has come.
    uint64_t sequence;
    // 1 if a fetch's key has been written, cleared or invalidated since it began, and else 0.
    uint64_t is_overtaken;
} holdback_completion_t;

// What a closed cache has left in its journal. The next opening takes it up. A sized struct.
typedef struct {
    size_t size;
    // The writes and sessions that have not reached the store.
    uint64_t pending_writes;
    // Those that the store has rejected.
    uint64_t dead_letters;
    // What held the pending ones up, or "" if only the time limit is known to have.
    char cause[HOLDBACK_CAUSE_BYTES];
    // The submitted writes that have failed, and that nobody has been told of.
    uint64_t failed_writes;
} holdback_closed_t;

// Takes one key, which lasts for the call. Any status but `HOLDBACK_OK` ends the listing, which
// then returns it.
typedef holdback_status_t (*holdback_key_fn)(void *context, const void *key, size_t key_len);

// Takes one key and its value, which last for the call. Any status but `HOLDBACK_OK` ends the scan, which
// then returns it.
typedef holdback_status_t (*holdback_scanned_fn)(void *context,
                                                 const void *key,
                                                 size_t key_len,
                                                 const holdback_value_t *value,
                                                 const holdback_watch_t *watch);

// An acknowledged write that the store has rejected. It stays in the journal. A lent struct.
typedef struct {
    size_t size;
    // Names it for a retry or a discard.
    uint64_t sequence;
    // Its first key, or NULL.
    const void *key;
    size_t key_len;
    // How many changes it has.
    size_t changes;
    // Whether its queue has stopped for it.
    bool halts_queue;
    // Its queue's name, which is "" for the default queue.
    const char *queue;
    // When it was committed, in Unix time.
    uint64_t committed_ms;
    // What the store said.
    const char *reason;
} holdback_dead_letter_t;

// Takes one dead letter, which lasts for the call. It may retry or discard it. Any status but
// `HOLDBACK_OK` ends the listing, which then returns it.
typedef holdback_status_t (*holdback_dead_letter_fn)(void *context, const holdback_dead_letter_t *letter);

// Takes the sequence of one write. Any status but `HOLDBACK_OK` ends the listing, which then returns it.
typedef holdback_status_t (*holdback_sequence_fn)(void *context, uint64_t sequence);

// A stretch of a journal that was once durable and no longer reads back. A lent struct.
typedef struct {
    size_t size;
    // Where it starts, in bytes from the start of the journal.
    uint64_t offset;
    // The records lost there have sequences from the first to the last.
    uint64_t first_sequence;
    uint64_t last_sequence;
    const char *cause;
} holdback_damage_t;

// What a journal holds. A lent struct.
typedef struct {
    size_t size;
    // Its id, as the store's marks give it.
    const char *journal_id;
    uint32_t format_version;
    // The policy of its last opening, and whether that used consistency points.
    holdback_policy_t policy;
    bool consistency_points;
    uint64_t size_bytes;
    // The unit in which its space is taken and freed.
    uint64_t segment_bytes;
    uint64_t used_bytes;
    // The cache's name in the store. A volume's is empty.
    const char *name;
    // How the store, or a volume's backing, described itself.
    const char *store;
    uint64_t last_sequence;
    // The store is known to have every write up to here, but for dead letters.
    uint64_t checkpointed;
    uint64_t pending_writes;
    uint64_t pending_keys;
    uint64_t dead_letters;
    // The offsets at which a crash has left part of a write. That is no damage.
    const uint64_t *torn_tails;
    size_t torn_tail_count;
    const holdback_damage_t *const *damage;
    size_t damage_count;
    // The size of the volume if the journal is a volume's, or else 0.
    uint64_t volume_bytes;
    // The original, if this is the copy from a resize that is not known to have handed over, or NULL.
    const char *interrupted_resize_from;
    // The identity of a volume's backing, or NULL.
    const char *backing_identity;
    // What its last opening chose to follow a rejected write, or 0 for its policy's default.
    holdback_when_rejected_t when_rejected;
} holdback_report_t;

// Takes a report, which lasts for the call. The call that made it returns this one's status.
typedef holdback_status_t (*holdback_report_fn)(void *context, const holdback_report_t *report);

// How the store has been answering: a `HOLDBACK_STORE_MODE_*`.
typedef uint32_t holdback_store_mode_t;

// How long calls took. This struct never grows.
typedef struct {
    // The calls that were timed, and the time that they took together.
    uint64_t count;
    uint64_t sum_ns;
    // Estimates of the median and the 99th percentile, or 0 if no call was timed.
    uint64_t p50_ns;
    uint64_t p99_ns;
    // How many of the buckets are in use.
    size_t buckets;
    // Each bucket's upper bound. The last is UINT64_MAX.
    uint64_t bounds_ns[HOLDBACK_MAX_BUCKETS];
    // The calls that took up to that, and longer than the bound before.
    uint64_t counts[HOLDBACK_MAX_BUCKETS];
} holdback_histogram_t;

// A cache's figures. Counts start at 0 when it is opened, and are not all of one instant. A sized struct.
typedef struct {
    size_t size;
    // This is never `HOLDBACK_MEDIUM_AUTO`.
    holdback_medium_t medium;
    holdback_policy_t policy;
    holdback_store_mode_t store_mode;
    // Whether checkpointing is paused.
    bool paused;
    // Whether a dead letter has halted a queue.
    bool halted;
    // Whether the journal has failed, and refuses writes until it is reopened.
    bool journal_failed;
    // Whether every call is refused: the cache is closed, or `failure` says what has stopped it.
    bool stopped;
    // Why checkpointing is failing, or "".
    char failure[HOLDBACK_CAUSE_BYTES];
    // The limit on `cached_bytes`.
    uint64_t memory_bytes;
    // What the cached entries take, their overhead included.
    uint64_t cached_bytes;
    // The cached values and absences.
    uint64_t cached_entries;
    // The reads that DRAM answered, and those that it did not.
    uint64_t hits;
    uint64_t misses;
    // The keys loaded from the store.
    uint64_t loads;
    // The entries that made room for others.
    uint64_t evictions;
    // The writes and sessions accepted.
    uint64_t writes;
    // Those that are in the journal and not yet in the store.
    uint64_t pending_writes;
    // About how many keys they touch or, for a volume, how many blocks.
    uint64_t pending_keys;
    // About how long the oldest has been pending, or 0.
    uint64_t oldest_pending_ms;
    // The writes a second that have reached the store, over about the last five seconds.
    double drain_rate;
    // About how long the pending writes would take to reach it, or UINT64_MAX if that is not known.
    uint64_t drain_time_ms;
    uint64_t dead_letters;
    // The journal's size, and the part of it that holds records.
    uint64_t journal_bytes;
    uint64_t journal_used_bytes;
    // The groups synced on an SSD.
    uint64_t syncs;
    // The passes of compaction.
    uint64_t compactions;
    // The batches that the store has committed, and the changes in them before coalescing.
    uint64_t checkpoints;
    uint64_t checkpointed_changes;
    // The store calls that have failed.
    uint64_t store_failures;
    // From the start of a write or a commit to its answer. On pmem, one in 64 is timed.
    holdback_histogram_t commit_latency;
    // The delivered records that could be sent again, and how far back they reach.
    uint64_t retained_bytes;
    uint64_t retained_ms;
    // How often a store that had gone back has been healed, and the writes that it was sent again.
    uint64_t healings;
    uint64_t healed_writes;
    // The calls to delete expired rows, the rows that they have deleted, and those calls that failed.
    uint64_t sweeps;
    uint64_t swept_rows;
    uint64_t sweep_failures;
    // 1 while the store is being healed, or else 0.
    uint64_t healing;
    // 1 while writes find no room in the journal, or else 0.
    uint64_t journal_full;
    // When it would be full if it went on filling as lately, or UINT64_MAX if it is not filling.
    uint64_t time_until_full_ms;
    // How long a write that came now would be held, to keep writers at the store's speed.
    uint64_t pacing_ms;
    // The changes in the latest batch.
    uint64_t batch_changes;
    // For how long the oldest of the calls to the store has been under way.
    uint64_t longest_store_call_ms;
    // The store's time for each batch, and for each load.
    holdback_histogram_t batch_latency;
    holdback_histogram_t load_latency;
    // Why the journal has failed, and why the last load has, or "".
    char journal_failure[HOLDBACK_CAUSE_BYTES];
    char load_failure[HOLDBACK_CAUSE_BYTES];
    // The size of flash, which is 0 without it or while it is off, and the values or blocks on it.
    uint64_t flash_size_bytes;
    uint64_t flash_entries;
    // Those that have been read from it, and those that it did not have.
    uint64_t flash_hits;
    uint64_t flash_misses;
    // Those that it has taken, and those that it has not.
    uint64_t flash_admissions;
    uint64_t flash_refusals;
    // The keys and values that it has taken, and all that has been written to it.
    uint64_t flash_admitted_bytes;
    uint64_t flash_written_bytes;
    // The reads of it that have failed or found damage.
    uint64_t flash_errors;
    // 1 while its index is being rebuilt, or else 0.
    uint64_t flash_rebuilding;
    // Why it is off, or "".
    char flash_failure[HOLDBACK_CAUSE_BYTES];
} holdback_stats_t;

// Bytes to write at an offset. This struct never grows.
typedef struct {
    uint64_t offset;
    const void *data;
    size_t len;
} holdback_run_t;

// What a range of a volume is known to hold: a `HOLDBACK_ALLOCATION_*`.
typedef uint32_t holdback_allocation_t;

// A backing of your own. It needs `get_size`, `read`, `write` and `flush`. A sized struct.
//
// Calls come from many threads, always within the size, and at any `alignment`. Two writes that are under
// way at once never overlap. Holdback cannot interrupt a call, so give each a time limit. After any
// failed write or flush it calls `fence`, and writes again all that it wrote since the last good flush.
typedef struct {
    size_t size;
    // The first argument of each callback.
    void *context;
    // What to call it in messages. Leave out passwords.
    const char *description;
    // How many calls are worth having under way at once. The default is 16.
    size_t parallelism;
    // Tells the size, which must not shrink. With `identity` or `label` it may grow, and a volume takes up
    // the new space at its next opening.
    holdback_status_t (*get_size)(void *context, uint64_t *bytes);
    // Fills all of `buffer`.
    holdback_status_t (*read)(void *context, uint64_t offset, void *buffer, size_t len);
    // Writes all of `data`, so that later reads see it. It need not be durable before a flush.
    holdback_status_t (*write)(void *context, uint64_t offset, const void *data, size_t len);
    // Makes durable every write, trim and zeroing that has returned, on whichever thread.
    holdback_status_t (*flush)(void *context);
    // Writes runs that ascend and do not overlap, in any order and as many at once as it can. Without
    // this, `parallelism` threads call `write`.
    holdback_status_t (*write_many)(void *context, const holdback_run_t *runs, size_t count);
    // Makes a range read as zeroes. Without this they are written.
    holdback_status_t (*write_zeroes)(void *context, uint64_t offset, uint64_t len);
    // The same, but it may free the space. A discard that is only a hint will not do.
    holdback_status_t (*trim)(void *context, uint64_t offset, uint64_t len);
    // Returns once no write that has failed or timed out can still land. Nothing is read or written
    // until it succeeds, so it is the place to reconnect. You need none if a call is over when it returns.
    holdback_status_t (*fence)(void *context);
    // Fills `identity` with text whose first 255 bytes tell this backing from others. Without this,
    // only the size is checked.
    holdback_status_t (*identity)(void *context, holdback_value_t *identity);
    // Fills `label` with what `set_label` last kept, or returns `HOLDBACK_NOT_FOUND`.
    holdback_status_t (*label)(void *context, holdback_value_t *label);
    // Durably keeps up to 255 bytes of text beside the data. With a label, a journal that is older than
    // the last one to have this backing is refused.
    holdback_status_t (*set_label)(void *context, const char *label);
    // Gives the store-side journal that goes with this backing, or returns `HOLDBACK_NOT_FOUND`. If it
    // is missing and `create_bytes` is not 0, it first creates it, as that many zeroes.
    holdback_status_t (*store_journal)(void *context, uint64_t create_bytes, holdback_backing_t **journal);
    // Runs once, after the last other callback. That is when the volume is closed or freed, or later,
    // on Holdback's thread, if a call was stuck then.
    void (*destroy)(void *context);
    // Gives what each offset and length must be a multiple of, as must the size. Holdback then reads a block
    // to change a part of it. It is asked before each call, so `fence` may learn it. Without this, it is 1.
    uint64_t (*alignment)(void *context);
    // Tells what the bytes from `offset` on hold, as a read would see them, and how many of the `len` are
    // alike. Fewer will do, but at least one. Without this, or if it fails, all is data.
    holdback_status_t (*block_status)(void *context,
                                      uint64_t offset,
                                      uint64_t len,
                                      holdback_allocation_t *allocation,
                                      uint64_t *run_len);
} holdback_backing_callbacks_t;

// What `holdback_volume_replay` has done. A sized struct.
typedef struct {
    size_t size;
    // The size of the group that it finished, or 0 if the backing was between two groups.
    uint64_t group_bytes;
    // The backing now holds the writes up to this sequence of the host's journal, and no others.
    uint64_t through;
} holdback_replayed_t;

// The call did what it was asked.
#define HOLDBACK_OK 0

// The key has no value, so nothing was read or written.
#define HOLDBACK_NOT_FOUND 1

// Nothing was written, as the key has a value, or one of another version.
#define HOLDBACK_EXISTS 2

// DRAM does not have the answer.
#define HOLDBACK_UNKNOWN 3

// There is no next item.
#define HOLDBACK_EMPTY 4

// A pointer that must be given is NULL.
#define HOLDBACK_ERROR_NULL -1

// An argument or an option is wrong, such as an unknown constant or a struct's size.
#define HOLDBACK_ERROR_INVALID -2

// The handle was made before a fork, in the parent.
#define HOLDBACK_ERROR_FORKED -3

// A bug in Holdback. A write may or may not have taken effect.
#define HOLDBACK_ERROR_INTERNAL -4

// The operating system refused something, such as a file descriptor.
#define HOLDBACK_ERROR_SYSTEM -5

// The cache or volume is closed.
#define HOLDBACK_ERROR_CLOSED -6

// A wait reached its limit.
#define HOLDBACK_ERROR_TIMED_OUT -7

// Too many submitted calls are waiting already.
#define HOLDBACK_ERROR_BUSY -8

// Another writer got in the session's way, or its leases have expired. Run it again.
#define HOLDBACK_ERROR_CONFLICT -9

// Holdback never causes this one: it is for your callbacks to return.
#define HOLDBACK_ERROR_CALLBACK -10

// Submitted writes have failed, and their completions were freed before they were collected.
#define HOLDBACK_ERROR_WRITES_FAILED -11

// The key is empty or too long.
#define HOLDBACK_ERROR_KEY_LENGTH -20

// The value is too large.
#define HOLDBACK_ERROR_VALUE_TOO_LARGE -21

// The session is over 64 MiB, or a quarter of the journal.
#define HOLDBACK_ERROR_SESSION_TOO_LARGE -22

// An increment or a decrement found a value that is not an unsigned 64-bit decimal.
#define HOLDBACK_ERROR_NOT_A_NUMBER -23

// A merge is malformed, or does not apply to the key's value.
#define HOLDBACK_ERROR_MERGE -24

// A merge, or one in the journal, names an operator that is not registered.
#define HOLDBACK_ERROR_UNKNOWN_OPERATOR -25

// The store cannot hold this write, or has rejected it.
#define HOLDBACK_ERROR_REFUSED -26

// A range reaches past the end of a volume.
#define HOLDBACK_ERROR_OUT_OF_RANGE -27

// The journal cannot be opened or read, for a cause that has no code of its own.
#define HOLDBACK_ERROR_JOURNAL -40

// The journal does not exist.
#define HOLDBACK_ERROR_JOURNAL_MISSING -41

// The journal is in use.
#define HOLDBACK_ERROR_JOURNAL_LOCKED -42

// The journal is damaged.
#define HOLDBACK_ERROR_JOURNAL_DAMAGED -43

// A write or sync of the journal has failed. This write may or may not take effect, and later
// ones are refused until it is reopened.
#define HOLDBACK_ERROR_JOURNAL_FAILED -44

// The journal had no room in time.
#define HOLDBACK_ERROR_JOURNAL_FULL -45

// The journal is full of writes that wait for a consistency point.
#define HOLDBACK_ERROR_INTERVAL_TOO_LARGE -46

// Another release has written the journal, and this one cannot read it.
#define HOLDBACK_ERROR_UNREADABLE -47

// An NVDIMM reports that it failed to save its last writes.
#define HOLDBACK_ERROR_UNSAFE_SHUTDOWN -48

// The journal and the store or backing do not belong together. `holdback_error_mismatch` says why.
#define HOLDBACK_ERROR_MISMATCH -49

// The store committed nothing, and the same call may work later.
#define HOLDBACK_ERROR_STORE_TRANSIENT -60

// The store may have committed, or may still.
#define HOLDBACK_ERROR_STORE_AMBIGUOUS -61

// The data is to blame: the store committed nothing, and the same changes will fail again.
#define HOLDBACK_ERROR_STORE_REJECTED -62

// A progress mark did not hold the expected value, and the store committed nothing.
#define HOLDBACK_ERROR_STORE_FENCED -63

// An operator must act: a wrong URL or password, a missing table.
#define HOLDBACK_ERROR_STORE_MISCONFIGURED -64

// The write may or may not be in the store, and the journal could not take it.
#define HOLDBACK_ERROR_IN_DOUBT -65

// What was waited for cannot reach the store, which has rejected a write.
#define HOLDBACK_ERROR_DEAD_LETTER -66

// There is no dead letter with this sequence.
#define HOLDBACK_ERROR_NO_SUCH_LETTER -67

// The error is of another kind, or says no more.
#define HOLDBACK_MISMATCH_NONE 0

// The journal has been used with another store.
#define HOLDBACK_MISMATCH_OTHER_STORE 1

// The journal has been used under another name.
#define HOLDBACK_MISMATCH_OTHER_NAME 2

// Another journal has taken the name over.
#define HOLDBACK_MISMATCH_OTHER_JOURNAL 3

// The journal is new, and the one that had the name was not drained.
#define HOLDBACK_MISMATCH_MISSING_JOURNAL 4

// The store has seen writes that this copy of the journal knows nothing of.
#define HOLDBACK_MISMATCH_STALE_COPY 5

// The store has lost writes that the journal has already let go.
#define HOLDBACK_MISMATCH_RESTORED_STORE 6

// A mark in the store, or a backing's label, was written by a later release or by a person.
#define HOLDBACK_MISMATCH_UNKNOWN_MARK 7

// An operator must act.
#define HOLDBACK_LOG_ERROR 1

// Something has failed, and Holdback goes on.
#define HOLDBACK_LOG_WARN 2

// A change of state.
#define HOLDBACK_LOG_INFO 3

// Detail.
#define HOLDBACK_LOG_DEBUG 4

// Inserts or replaces `key`, with `value`, `flags` and `expires_at`.
#define HOLDBACK_CHANGE_PUT 1

// Deletes `key`, if it is there.
#define HOLDBACK_CHANGE_DELETE 2

// Deletes every key. Progress marks stay.
#define HOLDBACK_CHANGE_CLEAR 3

// Runs `statement` with `params`. Only a store that admits commands gets one.
#define HOLDBACK_CHANGE_SQL 4

// Runs the command in `value`, under the same condition.
#define HOLDBACK_CHANGE_COMMAND 5

// Edits what the store holds for `key`. Lock and read that, and write what `holdback_batch_apply_merge` makes of
// it. Only a store that takes deltas gets one.
#define HOLDBACK_CHANGE_MERGE 6

// The store acknowledges each write, and the cached entry is dropped.
#define HOLDBACK_POLICY_WRITE_AROUND 1

// The store acknowledges each write, and the cached entry is updated.
#define HOLDBACK_POLICY_WRITE_THROUGH 2

// The journal acknowledges. Partitions of the keys drain in parallel, coalesced.
#define HOLDBACK_POLICY_UNORDERED 3

// The journal acknowledges. The store sees every write, in order.
#define HOLDBACK_POLICY_ORDERED 4

// The journal acknowledges. The store sees coalesced groups, each atomic, in order.
#define HOLDBACK_POLICY_JOURNALED 5

// DAX where the kernel grants MAP_SYNC, and SSD elsewhere.
#define HOLDBACK_MEDIUM_AUTO 0

// Persistent memory: a file on a DAX file system, or a device-DAX node.
#define HOLDBACK_MEDIUM_DAX 1

// Any file, written with direct I/O and synced.
#define HOLDBACK_MEDIUM_SSD 2

// Any file, written as if it were pmem. It survives a crash of the process, but not a power cut.
#define HOLDBACK_MEDIUM_EMULATED 3

// Only the background workers.
#define HOLDBACK_RECOVERY_TAR 1

// Misses too.
#define HOLDBACK_RECOVERY_TARD 2

// Writes too.
#define HOLDBACK_RECOVERY_DIS 3

// Both misses and writes.
#define HOLDBACK_RECOVERY_TARDIS 4

// It waits for room, up to the timeout.
#define HOLDBACK_WHEN_FULL_WAIT 1

// It fails at once.
#define HOLDBACK_WHEN_FULL_FAIL 2

// It goes straight to the store if it can. The ordered and journaled policies do not allow this.
#define HOLDBACK_WHEN_FULL_WRITE_THROUGH 3

// Its queue stops until the dead letter is retried or discarded.
#define HOLDBACK_WHEN_REJECTED_HALT 1

// Its queue goes on without it, and without the writes that depend on it.
#define HOLDBACK_WHEN_REJECTED_SET_ASIDE 2

// Once it is durable.
#define HOLDBACK_DURABILITY_DURABLE 0

// At once. Until the next sync or durable write, reads see it and a crash can take it back.
#define HOLDBACK_DURABILITY_DEFERRED 1

// It works.
#define HOLDBACK_STORE_MODE_NORMAL 1

// Its last call failed.
#define HOLDBACK_STORE_MODE_FAILED 2

// It works again, and the backlog is draining.
#define HOLDBACK_STORE_MODE_RECOVERY 3

// They are checkpointed, and then the query runs.
#define HOLDBACK_ON_MISS_CHECKPOINT 1

// The query runs, and their edits are laid over its result.
#define HOLDBACK_ON_MISS_OVERLAY 2

// Anything, zeroes too. This is never wrong.
#define HOLDBACK_ALLOCATION_DATA 0

// It reads as zeroes, and takes space.
#define HOLDBACK_ALLOCATION_ZEROES 1

// It reads as zeroes, and need not take space.
#define HOLDBACK_ALLOCATION_HOLE 2

// Sets the key to `value`.
#define HOLDBACK_WRITE_PUT 0

// Sets it if it has no value.
#define HOLDBACK_WRITE_ADD 1

// Sets it if it has a value.
#define HOLDBACK_WRITE_REPLACE 2

// Sets it if its value still has `version`.
#define HOLDBACK_WRITE_COMPARE_AND_SWAP 3

// Deletes it, without reading whether it has a value.
#define HOLDBACK_WRITE_DELETE 4

// Deletes it, and tells whether it had a value.
#define HOLDBACK_WRITE_REMOVE 5

// Deletes it if its value still has `version`.
#define HOLDBACK_WRITE_COMPARE_AND_REMOVE 6

// Adds `amount` to an unsigned 64-bit decimal, which wraps around.
#define HOLDBACK_WRITE_INCREMENT 7

// Subtracts `amount` from one, which stops at 0.
#define HOLDBACK_WRITE_DECREMENT 8

// Adds `value` behind the key's value, if it has one.
#define HOLDBACK_WRITE_APPEND 9

// Adds `value` before it.
#define HOLDBACK_WRITE_PREPEND 10

// Gives the key's value this write's expiry, or none. Its version stays.
#define HOLDBACK_WRITE_TOUCH 11

// Makes the edit in `merge`.
#define HOLDBACK_WRITE_MERGE 12

// It is made only if the key's value still has `version`. A merge then reads the key.
#define HOLDBACK_IF_VERSION 1

// An increment, a decrement, an append or a prepend also gives the value this write's expiry, or none.
#define HOLDBACK_AND_TOUCH 2

// Its outcome has the value that it leaves, in place of `counter`. A merge then reads the key.
#define HOLDBACK_RETURNING 4

// SQL's NULL.
#define HOLDBACK_PARAM_NULL 0

// True unless `integer` is 0.
#define HOLDBACK_PARAM_BOOL 1

// The number in `integer`.
#define HOLDBACK_PARAM_INT 2

// The number in `real`.
#define HOLDBACK_PARAM_FLOAT 3

// The UTF-8 in `data` and `len`. Decimals, dates and the like go as text.
#define HOLDBACK_PARAM_TEXT 4

// The bytes in `data` and `len`.
#define HOLDBACK_PARAM_BYTES 5

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The library's release, such as "0.2.0".
//
// Ownership: the string is static. Threads: any.
const char *holdback_version(void);

// A status's name, such as "HOLDBACK_ERROR_CONFLICT", or "an unknown status".
//
// Ownership: the string is static. Threads: any.
const char *holdback_status_name(holdback_status_t status);

// The message of the last call on this thread that failed, or "". It may have several lines.
//
// Ownership: the string lasts until this thread's next call that returns a status. Threads: any.
const char *holdback_error_message(void);

// Which mismatch this thread's last error was.
//
// Ownership: none changes. Threads: any.
holdback_mismatch_t holdback_error_mismatch(void);

// Sets this thread's error, and returns `status`. A callback fails with
// `return holdback_error_set(HOLDBACK_ERROR_STORE_TRANSIENT, "no connection");`.
// The message may be NULL. It reaches logs, so leave out passwords.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_error_set(holdback_status_t status, const char *message);

// Sends the whole process's log lines, from errors down to `level`, to `log`. With NULL, as at the
// start, nothing is logged. When this returns, the former callback is no longer running.
//
// Ownership: `context` must last until the next call of this. Threads: any.
holdback_status_t holdback_log_set(holdback_log_level_t level, holdback_log_fn log, void *context);

// Makes a value from a copy of some bytes, to hand to Holdback. Set its `flags` and `expires_at`
// afterwards, if it has any.
//
// Ownership: borrows `data`, and gives `value`. Threads: any.
holdback_status_t holdback_value_init(holdback_value_t *value, const void *data, size_t len);

// Gives up a reference, and empties the struct. NULL and an empty struct are fine.
//
// Ownership: takes the reference. Threads: any, not only the one that read it.
void holdback_value_release(holdback_value_t *value);

// Opens the store that `url` names: "sqlite:PATH", "postgres://USER@HOST/DATABASE",
// "mysql://USER@HOST/DATABASE" or "mongodb://USER@HOST/DATABASE". A server need not be up yet.
// `options` may be NULL.
//
// Ownership: gives `store`. Threads: any.
holdback_status_t holdback_store_open(const char *url,
                                      const holdback_store_options_t *options,
                                      holdback_store_t **store);

// Makes a store that lives in memory, for tests.
//
// Ownership: gives `store`. Threads: any.
holdback_status_t holdback_store_new_in_memory(holdback_store_t **store);

// Makes a second handle of the same store, such as to open a cache on it again.
//
// Ownership: gives `clone`. Threads: any.
holdback_status_t holdback_store_clone(const holdback_store_t *store, holdback_store_t **clone);

// Checks that a store does what Holdback relies on. **This clears the store**, so give it an empty
// one. It fails with `HOLDBACK_ERROR_STORE_MISCONFIGURED`, and names the first rule that is broken.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_store_run_conformance(const holdback_store_t *store);

// Frees a handle that no cache has taken.
//
// Ownership: takes `store`. Threads: alone.
void holdback_store_free(holdback_store_t *store);

// Gives the next change, or `HOLDBACK_EMPTY` after the last. An error means that Holdback has
// withdrawn the batch: roll back, and return that status.
//
// Ownership: lends `change` until you ask for one past its chunk. Threads: one at a time.
holdback_status_t holdback_batch_next_change(holdback_batch_t *batch, const holdback_change_t **change);

// Gives what a `HOLDBACK_CHANGE_MERGE` of the current chunk makes of the `stored` value, with its flags and
// expiry. `stored` is NULL or empty if the store has no such key. After an error, roll back and return it.
//
// Ownership: borrows `stored`; release `value`. Threads: one at a time.
//
// # Safety
// `stored` is NULL, empty, or filled by this library and not released.
holdback_status_t holdback_batch_apply_merge(const holdback_batch_t *batch,
                                             const holdback_change_t *change,
                                             const holdback_value_t *stored,
                                             holdback_value_t *value);

// Gives the next progress mark to move, or `HOLDBACK_EMPTY` after the last. There are none for a
// store that keeps no marks.
//
// Ownership: lends `mark` until `apply` returns. Threads: one at a time.
holdback_status_t holdback_batch_next_mark(holdback_batch_t *batch, const holdback_mark_move_t **mark);

// Tells whether the changes inside a chunk must be applied in the order given. If not, a store may
// apply a chunk's puts, in order, and then its deletes.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_batch_is_ordered(const holdback_batch_t *batch, bool *is_ordered);

// Makes a store from callbacks.
//
// Ownership: copies `callbacks`, takes their context if it succeeds, and gives `store`. Threads: any.
holdback_status_t holdback_store_new(const holdback_store_callbacks_t *callbacks, holdback_store_t **store);

// Adds a key to those that a scan has found.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_scan_push(holdback_scan_t *scan, const void *key, size_t key_len);

// Starts to open a cache whose journal is the file or DAX device at `journal`.
//
// Ownership: gives `builder`. Threads: any.
holdback_status_t holdback_builder_new(const char *journal, holdback_builder_t **builder);

// The size of a new journal, from 8 MiB to 1 TiB. The default is 256 MiB.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_journal_size(holdback_builder_t *builder, uint64_t bytes);

// The default is `HOLDBACK_MEDIUM_AUTO`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_medium(holdback_builder_t *builder, holdback_medium_t medium);

// Whether a missing journal is created. By default it is.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_create(holdback_builder_t *builder, bool create);

// The memory for cached entries, their overhead included. The default is 64 MiB. With 0, for a host with a
// cache of its own, no value is kept.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_memory(holdback_builder_t *builder, uint64_t bytes);

// This cache's name in the store. Caches that share a store each need their own. The default is
// "default".
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_name(holdback_builder_t *builder, const char *name);

// The default is `HOLDBACK_POLICY_JOURNALED`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_policy(holdback_builder_t *builder, holdback_policy_t policy);

// For the synchronous policies. The default is `HOLDBACK_RECOVERY_TARDIS`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_recovery(holdback_builder_t *builder, holdback_recovery_t recovery);

// The default is `HOLDBACK_WHEN_FULL_WAIT`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_when_full(holdback_builder_t *builder, holdback_when_full_t action);

// The default is to halt under the ordered policy, and to set aside under the others.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_when_rejected(holdback_builder_t *builder,
                                                     holdback_when_rejected_t action);

// Ends groups only at `holdback_cache_consistency_point`. This needs the journaled policy.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_consistency_points(holdback_builder_t *builder, bool enabled);

// How long a write may stay pending while the store keeps up. The default is 1 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_delay(holdback_builder_t *builder, uint64_t delay_ms);

// Slows writers so that no pending write grows older than this. While one is older, as in an outage, a
// write waits or fails as at a full journal. By default there is no limit, and the opening refuses 0.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_lag(holdback_builder_t *builder, uint64_t lag_ms);

// Keeps clean values on an SSD too, in a file of `size_bytes` or on a block device: from 1 MiB to 4 TiB. They
// outlive a restart or a crash. If flash cannot be used, that is logged, and the cache opens without.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_flash(holdback_builder_t *builder,
                                             const char *path,
                                             uint64_t size_bytes);

// Flash takes nothing new while it has been written faster than this. By default there is no bound.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_flash_budget(holdback_builder_t *builder, uint64_t bytes_a_day);

// Drops each cached copy within this time, so that other programs' changes to the store show. That of a key
// with pending merges goes at their next checkpoint. By default there is no limit, and the opening refuses 0.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_age(holdback_builder_t *builder, uint64_t age_ms);

// Starts a checkpoint once this many writes are pending. By default their count starts none.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_pending_writes(holdback_builder_t *builder, uint64_t writes);

// Starts a checkpoint once pending writes take this much of the journal. The default is a quarter.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_pending_bytes(holdback_builder_t *builder, uint64_t bytes);

// The most changes in a batch, unless it cannot be cut there. The default is 262,144.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_batch(holdback_builder_t *builder, size_t changes);

// The most changes to checkpoint in a second, on average. By default there is no cap.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_rate(holdback_builder_t *builder, uint64_t changes);

// The most queues or partitions that drain at once. The default is 8.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_max_workers(holdback_builder_t *builder, size_t workers);

// The longest that a call waits for room, a lease or another thread's store call. The default is 30 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_timeout(holdback_builder_t *builder, uint64_t timeout_ms);

// How long the leases of a session or a fill last. The default is 10 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_lease(holdback_builder_t *builder, uint64_t duration_ms);

// The wait after a failed checkpoint, which doubles each time. The default is from 10 ms to 5 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_backoff(holdback_builder_t *builder,
                                               uint64_t first_ms,
                                               uint64_t longest_ms);

// How often expired rows are deleted from the store, or 0 for never. The default is 60 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_sweep_interval(holdback_builder_t *builder, uint64_t interval_ms);

// Opens although the journal and the store do not belong together. The journal's pending writes
// then go to this store, and whichever journal had the name is fenced out.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_take_over(holdback_builder_t *builder, bool take_over);

// Opens although the store has gone back, as in a failover, and first sends it the writes that it has
// lost. A running cache does that unasked.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_heal(holdback_builder_t *builder, bool heal);

// Opens although an NVDIMM reports that it failed to save its last writes.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_accept_unsafe_shutdown(holdback_builder_t *builder, bool accept);

// Opens the control socket through which `holdback status`, `pending`, `checkpoint`, `pause`, `resize`
// and `dead-letters` work. If `control_socket` is NULL, it is the journal's path with ".control" added.
// Unless `metrics` is NULL, the status page, /metrics and /healthz are served on that "HOST:PORT", or on
// that "PORT" of 127.0.0.1. The opening fails if either cannot be bound. Both end with a close.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_builder_set_monitor(holdback_builder_t *builder,
                                               const char *control_socket,
                                               const char *metrics);

// Has `report` called during recovery.
//
// Ownership: `context` must last as long as the builder. Threads: one at a time.
holdback_status_t holdback_builder_set_on_progress(holdback_builder_t *builder,
                                                   holdback_progress_fn report,
                                                   void *context);

// Opens the cache, and recovers the writes that are pending in its journal. A journal that has been
// used with this store before opens while the store is down, too.
//
// Ownership: takes `builder` and `store`, also if it fails, and gives `cache`. Threads: alone.
holdback_status_t holdback_builder_open(holdback_builder_t *builder,
                                        holdback_store_t *store,
                                        holdback_cache_t **cache);

// Frees a builder that has not been opened.
//
// Ownership: takes `builder`. Threads: alone.
void holdback_builder_free(holdback_builder_t *builder);

// Registers a merge operator. It must keep its meaning while the journal holds merges for it.
// Names that start with `holdback.` are kept for built-in ones.
//
// Ownership: copies `callbacks`, and takes their context if it succeeds. Threads: one at a time.
holdback_status_t holdback_builder_add_operator(holdback_builder_t *builder,
                                                const char *name,
                                                const holdback_operator_callbacks_t *callbacks);

// Reads a key, or returns `HOLDBACK_NOT_FOUND`. A hit copies and allocates nothing, and a miss loads
// once however many readers wait for it.
//
// Ownership: gives `value`. Threads: any.
holdback_status_t holdback_cache_get(const holdback_cache_t *cache,
                                     const void *key,
                                     size_t key_len,
                                     holdback_value_t *value);

// Reads a key from DRAM alone, and so never waits. It returns `HOLDBACK_NOT_FOUND` if the key has
// no value, and `HOLDBACK_UNKNOWN` if only the journal or the store can tell.
//
// Ownership: gives `value`. Threads: any.
holdback_status_t holdback_cache_try_get(const holdback_cache_t *cache,
                                         const void *key,
                                         size_t key_len,
                                         holdback_value_t *value);

// Reads `count` keys, with one store call for those that need a load. The value of a key that has
// none is empty.
//
// Ownership: gives each of `values`. Threads: any.
holdback_status_t holdback_cache_get_many(const holdback_cache_t *cache,
                                          const holdback_bytes_t *keys,
                                          size_t count,
                                          holdback_value_t *values);

// Drops a key's cached copy, as after a change to the store behind the cache. A pending write of
// the key stays, and still wins.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_invalidate(const holdback_cache_t *cache, const void *key, size_t key_len);

// Drops every cached copy. Nothing is lost.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_invalidate_all(const holdback_cache_t *cache);

// Frees the handle. Once its sessions, fill leases and completions are freed too, the cache stops and
// unlocks its journal, without waiting for the store: pending writes are delivered at the next
// opening. `holdback_cache_close` delivers them first.
//
// Ownership: takes `cache`. Threads: alone.
void holdback_cache_free(holdback_cache_t *cache);

// Makes any write, and returns once it is durable. One whose condition does not hold returns
// `HOLDBACK_NOT_FOUND` or `HOLDBACK_EXISTS`. `outcome` may be NULL.
//
// Ownership: gives `outcome->value`. Threads: any.
holdback_status_t holdback_cache_write(const holdback_cache_t *cache,
                                       const holdback_write_t *write,
                                       holdback_outcome_t *outcome);

// Makes `count` writes, which share their syncs and loads, and returns once all have ended. Each succeeds
// or fails by itself, and the call returns the first error. `statuses` has room for `count`, or is NULL.
// So has `outcomes`, each with its size set.
//
// Ownership: gives each of `outcomes[i].value`. Threads: any.
holdback_status_t holdback_cache_write_many(const holdback_cache_t *cache,
                                            const holdback_write_t *writes,
                                            size_t count,
                                            holdback_status_t *statuses,
                                            holdback_outcome_t *outcomes);

// Deletes every key, from the store too. It is a write like any other, and keeps its place among them.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_clear(const holdback_cache_t *cache);

// Sets a key's value, and returns once that is durable. For flags, an expiry or deferred durability,
// use `holdback_cache_write`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_put(const holdback_cache_t *cache,
                                     const void *key,
                                     size_t key_len,
                                     const void *value,
                                     size_t value_len);

// Sets a key's value if it has none, or returns `HOLDBACK_EXISTS`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_add(const holdback_cache_t *cache,
                                     const void *key,
                                     size_t key_len,
                                     const void *value,
                                     size_t value_len);

// Sets a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_replace(const holdback_cache_t *cache,
                                         const void *key,
                                         size_t key_len,
                                         const void *value,
                                         size_t value_len);

// Sets a key's value if that still has `version`, or returns `HOLDBACK_EXISTS` or `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_compare_and_swap(const holdback_cache_t *cache,
                                                  const void *key,
                                                  size_t key_len,
                                                  uint64_t version,
                                                  const void *value,
                                                  size_t value_len);

// Adds bytes behind a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_append(const holdback_cache_t *cache,
                                        const void *key,
                                        size_t key_len,
                                        const void *value,
                                        size_t value_len);

// Adds bytes before a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_prepend(const holdback_cache_t *cache,
                                         const void *key,
                                         size_t key_len,
                                         const void *value,
                                         size_t value_len);

// Deletes a key, without reading whether it has a value.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_delete(const holdback_cache_t *cache, const void *key, size_t key_len);

// Deletes a key if it has a value, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_remove(const holdback_cache_t *cache, const void *key, size_t key_len);

// Makes a key's value expire after `ttl_ms`, or never for 0, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_touch(const holdback_cache_t *cache,
                                       const void *key,
                                       size_t key_len,
                                       uint64_t ttl_ms);

// Adds to an unsigned decimal, or returns `HOLDBACK_NOT_FOUND`. `counter` gets the sum, and may be NULL.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_increment(const holdback_cache_t *cache,
                                           const void *key,
                                           size_t key_len,
                                           uint64_t amount,
                                           uint64_t *counter);

// Like `holdback_cache_increment`, but subtracts, and stops at 0.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_decrement(const holdback_cache_t *cache,
                                           const void *key,
                                           size_t key_len,
                                           uint64_t amount,
                                           uint64_t *counter);

// Edits a key's value without reading the store. If the value is not in memory and the edit later turns
// out not to apply, it becomes a dead letter.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_merge(const holdback_cache_t *cache,
                                       const void *key,
                                       size_t key_len,
                                       const holdback_merge_t *merge);

// Reads a derived entry, and on a miss gets it from `compute`. One caller computes while the others
// wait. Give derived entries keys that the store does not hold, and read them only this way.
//
// Ownership: gives `value`. Threads: any.
holdback_status_t holdback_cache_query(const holdback_cache_t *cache,
                                       const void *key,
                                       size_t key_len,
                                       holdback_on_miss_t on_miss,
                                       holdback_compute_fn compute,
                                       void *context,
                                       holdback_value_t *value);

// `holdback_cache_query` in two halves. If the entry is not cached, this returns `HOLDBACK_UNKNOWN`
// and a lease, and you are the one to compute it. The store then has every write that touches the key.
//
// Ownership: gives `value` or `lease`. Threads: any.
holdback_status_t holdback_cache_get_or_lease(const holdback_cache_t *cache,
                                              const void *key,
                                              size_t key_len,
                                              holdback_value_t *value,
                                              holdback_fill_lease_t **lease);

// Caches `value`, or that there is none if the struct is empty. It returns `HOLDBACK_EXISTS` and
// caches nothing if the key has been written or invalidated since, or the lease has expired.
//
// Ownership: takes `lease` and the reference in `value`, also if it fails. Threads: alone.
holdback_status_t holdback_fill_lease_fill(holdback_fill_lease_t *lease, holdback_value_t *value);

// Passes a lease on to the next caller, unfilled.
//
// Ownership: takes `lease`. Threads: alone.
void holdback_fill_lease_free(holdback_fill_lease_t *lease);

// Reads a derived entry as `holdback_cache_query` does, under a shared lease.
//
// Ownership: gives `value`. Threads: one at a time.
holdback_status_t holdback_session_query(holdback_session_t *session,
                                         const void *key,
                                         size_t key_len,
                                         holdback_on_miss_t on_miss,
                                         holdback_compute_fn compute,
                                         void *context,
                                         holdback_value_t *value);

// Like `holdback_session_query`, under an exclusive lease.
//
// Ownership: gives `value`. Threads: one at a time.
holdback_status_t holdback_session_query_for_update(holdback_session_t *session,
                                                    const void *key,
                                                    size_t key_len,
                                                    holdback_on_miss_t on_miss,
                                                    holdback_compute_fn compute,
                                                    void *context,
                                                    holdback_value_t *value);

// Declares that the session's changes affect the entry at `key`, and drops its cached copy. Until the
// session is in the store, a miss on the entry waits for that.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_invalidate(holdback_session_t *session, const void *key, size_t key_len);

// Like `holdback_session_invalidate`, but caches what the entry's query will give afterwards: `value`,
// or that there is none if the struct is empty.
//
// Ownership: takes the reference in `value`, also if it fails. Threads: one at a time.
holdback_status_t holdback_session_set_derived(holdback_session_t *session,
                                               const void *key,
                                               size_t key_len,
                                               holdback_value_t *value);

// Like `holdback_session_invalidate`, but edits the cached copy, if there is one, as the session's
// changes will the query's result. `HOLDBACK_ON_MISS_OVERLAY` makes the same edit after a miss.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_merge_derived(holdback_session_t *session,
                                                 const void *key,
                                                 size_t key_len,
                                                 const holdback_merge_t *merge);

// Runs `body` in a session, commits that, and returns the body's status. After a conflict it runs the
// body again, up to the cache's timeout. The body may read a write whose sync is under way, and this
// returns only once that is durable.
//
// Ownership: lends the session to `body`. Threads: any.
holdback_status_t holdback_cache_session(const holdback_cache_t *cache,
                                         holdback_session_fn body,
                                         void *context);

// Begins a session that you commit, and begin again after a conflict. It never waits for another
// session's lease.
//
// Ownership: gives `session`. Threads: any.
holdback_status_t holdback_cache_begin(const holdback_cache_t *cache, holdback_session_t **session);

// Sends the session to the store through `queue`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_set_queue(holdback_session_t *session, const holdback_queue_t *queue);

// The default is `HOLDBACK_DURABILITY_DURABLE`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_set_durability(holdback_session_t *session,
                                                  holdback_durability_t durability);

// Reads a key as this session has left it, or returns `HOLDBACK_NOT_FOUND`.
//
// Ownership: gives `value`. Threads: one at a time.
holdback_status_t holdback_session_get(holdback_session_t *session,
                                       const void *key,
                                       size_t key_len,
                                       holdback_value_t *value);

// Like `holdback_session_get`, but takes the exclusive lease at once, which spares a conflict later.
//
// Ownership: gives `value`. Threads: one at a time.
holdback_status_t holdback_session_get_for_update(holdback_session_t *session,
                                                  const void *key,
                                                  size_t key_len,
                                                  holdback_value_t *value);

// Like `holdback_cache_get_many`, but the values are of one instant.
//
// Ownership: gives each of `values`. Threads: one at a time.
holdback_status_t holdback_session_get_many(holdback_session_t *session,
                                            const holdback_bytes_t *keys,
                                            size_t count,
                                            holdback_value_t *values);

// Like `holdback_session_get_many`, under exclusive leases.
//
// Ownership: gives each of `values`. Threads: one at a time.
holdback_status_t holdback_session_get_many_for_update(holdback_session_t *session,
                                                       const holdback_bytes_t *keys,
                                                       size_t count,
                                                       holdback_value_t *values);

// Adds any write to the session, and answers as `holdback_cache_write` does.
//
// Ownership: gives `outcome->value`. Threads: one at a time.
holdback_status_t holdback_session_write(holdback_session_t *session,
                                         const holdback_write_t *write,
                                         holdback_outcome_t *outcome);

// Sets a key's value.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_put(holdback_session_t *session,
                                       const void *key,
                                       size_t key_len,
                                       const void *value,
                                       size_t value_len);

// Deletes a key.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_delete(holdback_session_t *session, const void *key, size_t key_len);

// Edits a key's value without reading the store.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_merge(holdback_session_t *session,
                                         const void *key,
                                         size_t key_len,
                                         const holdback_merge_t *merge);

// Checks that what was read still holds, and keeps writers from voiding it until the commit.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_validate(holdback_session_t *session);

// Commits a session from `holdback_cache_begin` with one record, and returns once that is durable.
//
// Ownership: takes `session`, also if it fails. Threads: alone.
holdback_status_t holdback_session_commit(holdback_session_t *session);

// Ends a session from `holdback_cache_begin`, and changes nothing.
//
// Ownership: takes `session`. Threads: alone.
holdback_status_t holdback_session_abort(holdback_session_t *session);

// Buffers a statement, which the store runs once, in commit order. Its parameters are written `$1`,
// `$2` and so on. Declare each cached entry that it affects with `holdback_session_invalidate`,
// `holdback_session_set_derived` or `holdback_session_merge_derived`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_execute(holdback_session_t *session,
                                           const char *statement,
                                           const holdback_param_t *params,
                                           size_t param_count);

// Like `holdback_session_execute`, with bytes that mean something to a store of your own.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_session_command(holdback_session_t *session,
                                           const void *command,
                                           size_t command_len);

// Makes the completions of one event loop. With `capacity` calls submitted and not collected, the next
// fails with `HOLDBACK_ERROR_BUSY`.
//
// Ownership: gives `completions`. Threads: any.
holdback_status_t holdback_completions_new(const holdback_cache_t *cache,
                                           size_t capacity,
                                           holdback_completions_t **completions);

// Gives the descriptor to poll for input. It is readable from when a call may have ended until
// `holdback_completions_next` returns `HOLDBACK_EMPTY`, so edge-triggered polling works too.
//
// Ownership: lends `fd` until the completions are freed; do not read or close it. Threads: one at a time.
holdback_status_t holdback_completions_fd(const holdback_completions_t *completions, int *fd);

// Starts a write, which its completion acknowledges. If this fails, there will be no completion.
//
// Writes of one key take effect in the order of submission. So do those of different keys, unless one
// is queued for a load, a lease, room or the store. `is_queued` tells, and may be NULL.
//
// Ownership: borrows, and is done with the key and the value when it returns. Threads: one at a time.
holdback_status_t holdback_completions_submit(holdback_completions_t *completions,
                                              const holdback_write_t *write,
                                              uint64_t tag,
                                              bool *is_queued);

// Starts a read. If this fails, there will be no completion. A read sees a submitted write once that
// has completed. `holdback_cache_try_get` is the quicker way to a hit.
//
// Ownership: borrows; it copies the key. Threads: one at a time.
holdback_status_t holdback_completions_fetch(holdback_completions_t *completions,
                                             const void *key,
                                             size_t key_len,
                                             uint64_t tag);

// Starts a session of `count` writes, with the first one's queue and durability. If one writes nothing,
// as when a version has changed, none does. The completion then has its status, and its index in `counter`.
//
// It follows the writes of its keys that were submitted before. Later ones may pass it until it completes.
//
// Ownership: borrows; it copies the keys and the values. Threads: one at a time.
holdback_status_t holdback_completions_session(holdback_completions_t *completions,
                                               const holdback_write_t *writes,
                                               size_t count,
                                               uint64_t tag);

// Starts the commit of a session from `holdback_cache_begin`.
//
// Ownership: takes `session`, also if it fails. Threads: one at a time.
holdback_status_t holdback_completions_commit(holdback_completions_t *completions,
                                              holdback_session_t *session,
                                              uint64_t tag);

// Starts a `holdback_cache_sync`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_completions_sync(holdback_completions_t *completions, uint64_t tag);

// Starts a `holdback_cache_checkpoint`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_completions_checkpoint(holdback_completions_t *completions,
                                                  uint64_t timeout_ms,
                                                  uint64_t tag);

// Asks for word once the store has every write up to `sequence`. It starts no checkpoint. The completion is
// an error after `timeout_ms`, or if that write is a dead letter or lies behind one that halts its queue.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_completions_when_checkpointed(holdback_completions_t *completions,
                                                         uint64_t sequence,
                                                         uint64_t timeout_ms,
                                                         uint64_t tag);

// Collects a call that has ended, in no fixed order, or returns `HOLDBACK_EMPTY`.
//
// Ownership: gives `completion->value`. Threads: one at a time.
holdback_status_t holdback_completions_next(holdback_completions_t *completions,
                                            holdback_completion_t *completion);

// Tells anew whether the fetch that has just been collected is overtaken. A host with several threads asks
// under the lock that guards its own entry.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_completions_is_overtaken(holdback_completions_t *completions, bool *is_overtaken);

// Frees the completions. Writes that were submitted are not taken back, and if one fails from now on, the
// next sync, checkpoint or close says so. Stop polling the descriptor first.
// If the cache's handles are all gone, this stops the cache, and waits as `holdback_cache_free` does.
//
// Ownership: takes `completions`. Threads: alone.
void holdback_completions_free(holdback_completions_t *completions);

// Returns once every write so far is durable in the journal, deferred and submitted ones included.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_sync(const holdback_cache_t *cache);

// Returns once every write so far is in the store, submitted ones included. With consistency points, that
// is every write before the last point. If it fails, the writes stay in the journal.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_checkpoint(const holdback_cache_t *cache, uint64_t timeout_ms);

// Declares that the writes so far leave the data consistent, and makes them durable.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_consistency_point(const holdback_cache_t *cache);

// Waits for the submitted writes, refuses further ones, delivers those that are pending, and stops the
// cache, in up to `timeout_ms`. That some are left is no error: `closed` tells, and may be NULL.
//
// Ownership: borrows, so the handle must still be freed. Threads: any.
holdback_status_t holdback_cache_close(const holdback_cache_t *cache,
                                       uint64_t timeout_ms,
                                       holdback_closed_t *closed);

// Starts no more batches until the cache is resumed or closed.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_pause(const holdback_cache_t *cache);

// Ends a pause.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_resume(const holdback_cache_t *cache);

// Changes the memory for cached entries.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_set_memory(const holdback_cache_t *cache, uint64_t bytes);

// Makes the journal larger while writes go on, to at least 16 times the size that it was made with. It
// takes as long as writing the added bytes. A crash leaves the old size or the new.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_grow_journal(const holdback_cache_t *cache, uint64_t bytes);

// Gives the queue called `name`, which is added to the journal for good if it is new.
//
// Ownership: gives `queue`, which any threads may share. Threads: any.
holdback_status_t holdback_cache_queue(const holdback_cache_t *cache,
                                       const char *name,
                                       holdback_queue_t **queue);

// Frees the handle. The queue and its writes stay.
//
// Ownership: takes `queue`. Threads: alone.
void holdback_queue_free(holdback_queue_t *queue);

// Lists up to `limit` cached keys, those most worth keeping first, to preload after a restart.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_hot_keys(const holdback_cache_t *cache,
                                          size_t limit,
                                          holdback_key_fn visit,
                                          void *context);

// Loads keys into the cache. `loaded` counts those that have a value, and may be NULL.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_preload(const holdback_cache_t *cache,
                                         const holdback_bytes_t *keys,
                                         size_t count,
                                         size_t *loaded);

// Preloads the store's keys that start with `prefix`, until it has loaded as much as the cache holds.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_preload_prefix(const holdback_cache_t *cache,
                                                const void *prefix,
                                                size_t prefix_len,
                                                size_t *loaded);

// Shows `visit` each key that starts with `prefix` and has a value, once, as a read would see it. Those
// with pending writes come first, and then the store's. A key that gets or loses its value meanwhile may
// be left out.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_scan(const holdback_cache_t *cache,
                                      const void *prefix,
                                      size_t prefix_len,
                                      holdback_scanned_fn visit,
                                      void *context);

// Tells whether the key has been written, cleared or invalidated since the scan read it. Ask under the
// lock that guards your own entry.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_watch_is_overtaken(const holdback_watch_t *watch, bool *is_overtaken);

// Tells whether the write at `sequence` is known to be the key's newest, so that a host may cache its
// value. That is no longer known once the store has the write.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_is_newest(const holdback_cache_t *cache,
                                           const void *key,
                                           size_t key_len,
                                           uint64_t sequence,
                                           bool *is_newest);

// Gives the sequence of the newest write, and that up to which the store has every write but for dead
// letters. Either may be NULL. It starts no checkpoint.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_sequences(const holdback_cache_t *cache,
                                           uint64_t *last,
                                           uint64_t *checkpointed);

// Lists the dead letters, oldest first.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_dead_letters(const holdback_cache_t *cache,
                                              holdback_dead_letter_fn visit,
                                              void *context);

// Has a dead letter sent again, and after it those that wait behind it. `holdback_cache_checkpoint`
// waits for the outcome.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_retry_dead_letter(const holdback_cache_t *cache, uint64_t sequence);

// Drops a dead letter for good, so that this acknowledged write is lost.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_discard_dead_letter(const holdback_cache_t *cache, uint64_t sequence);

// Drops a dead letter for good, and then lists the later writes that may have read what that takes back.
// The letter is gone whatever `visit` returns.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_discard_dead_letter_with_readers(const holdback_cache_t *cache,
                                                                  uint64_t sequence,
                                                                  holdback_sequence_fn visit,
                                                                  void *context);

// Subscribes to each write that becomes a dead letter, or is rejected again. A subscriber that falls
// 1,024 behind misses some, which `holdback_cache_dead_letters` still lists.
//
// Ownership: gives `subscription`. Threads: any.
holdback_status_t holdback_cache_subscribe_to_dead_letters(const holdback_cache_t *cache,
                                                           holdback_subscription_t **subscription);

// Shows `visit` the next dead letter, or returns `HOLDBACK_EMPTY` if none comes within `timeout_ms`.
// Once the cache has stopped, it fails with `HOLDBACK_ERROR_CLOSED`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_subscription_next(holdback_subscription_t *subscription,
                                             uint64_t timeout_ms,
                                             holdback_dead_letter_fn visit,
                                             void *context);

// Ends a subscription.
//
// Ownership: takes `subscription`. Threads: alone.
void holdback_subscription_free(holdback_subscription_t *subscription);

// Reads and checks the whole of a journal that is not in use, and changes nothing.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_offline_inspect(const char *journal, holdback_report_fn visit, void *context);

// Copies what is readable of a journal to a new one, which the store accepts in its place. The report
// lists what was not.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_offline_salvage(const char *journal,
                                           const char *new_journal,
                                           holdback_report_fn visit,
                                           void *context);

// Moves a journal that is not in use to `to`, which may be its own path, and reports on the result. A
// file gets `size_bytes`, or the old size for 0. After a crash, calling this again finishes the move.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_offline_resize(const char *journal,
                                          const char *to,
                                          uint64_t size_bytes,
                                          holdback_medium_t medium,
                                          holdback_report_fn visit,
                                          void *context);

// Gives the cache's figures.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_cache_stats(const holdback_cache_t *cache, holdback_stats_t *stats);

// Opens a file or a block device that exists, and locks it against other volumes.
//
// Ownership: gives `backing`. Threads: any.
holdback_status_t holdback_backing_open(const char *path, holdback_backing_t **backing);

// Opens a file, and first creates it as `size_bytes` of sparse zeroes if it is missing or empty.
//
// Ownership: gives `backing`. Threads: any.
holdback_status_t holdback_backing_open_or_create(const char *path,
                                                  uint64_t size_bytes,
                                                  holdback_backing_t **backing);

// Makes a backing from callbacks.
//
// Ownership: copies `callbacks`, takes their context if it succeeds, and gives `backing`. Threads: any.
holdback_status_t holdback_backing_new(const holdback_backing_callbacks_t *callbacks,
                                       holdback_backing_t **backing);

// Frees a handle that no volume has taken.
//
// Ownership: takes `backing`. Threads: alone.
void holdback_backing_free(holdback_backing_t *backing);

// Starts to open a volume whose journal is the file or DAX device at `journal`.
//
// Ownership: gives `builder`. Threads: any.
holdback_status_t holdback_volume_builder_new(const char *journal, holdback_volume_builder_t **builder);

// The size of a new journal, from 8 MiB to 1 TiB. The default is 256 MiB.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_journal_size(holdback_volume_builder_t *builder,
                                                           uint64_t bytes);

// The default is `HOLDBACK_MEDIUM_AUTO`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_medium(holdback_volume_builder_t *builder,
                                                     holdback_medium_t medium);

// Whether a missing journal is created. By default it is.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_create(holdback_volume_builder_t *builder, bool create);

// The memory for cached blocks, their overhead included. The default is 64 MiB.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_memory(holdback_volume_builder_t *builder, uint64_t bytes);

// As `holdback_builder_set_flash`, for clean blocks.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_flash(holdback_volume_builder_t *builder,
                                                    const char *path,
                                                    uint64_t size_bytes);

// As `holdback_builder_set_flash_budget`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_flash_budget(holdback_volume_builder_t *builder,
                                                           uint64_t bytes_a_day);

// The default is `HOLDBACK_POLICY_ORDERED`, which needs nothing on the store's side.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_policy(holdback_volume_builder_t *builder,
                                                     holdback_policy_t policy);

// Where the journaled policy puts each group before it touches the backing. It must outlive the host,
// be all zeroes at first, and have at least 1 MiB; for consistency points, as much as the journal. By
// default the backing is asked for one: an image's is a file beside it.
//
// Ownership: takes `journal`, also if it fails. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_store_journal(holdback_volume_builder_t *builder,
                                                            holdback_backing_t *journal);

// The default is `HOLDBACK_WHEN_FULL_WAIT`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_when_full(holdback_volume_builder_t *builder,
                                                        holdback_when_full_t action);

// Ends groups only at `holdback_volume_consistency_point`. This needs the journaled policy.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_consistency_points(holdback_volume_builder_t *builder,
                                                                 bool enabled);

// Turns consistency points on, and makes one of each flush, each durable write, and the close.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_flushes_are_points(holdback_volume_builder_t *builder,
                                                                 bool enabled);

// How long a write may stay pending while the backing keeps up. The default is 1 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_max_delay(holdback_volume_builder_t *builder,
                                                        uint64_t delay_ms);

// As `holdback_builder_set_max_lag`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_max_lag(holdback_volume_builder_t *builder, uint64_t lag_ms);

// Starts a checkpoint once pending writes take this much of the journal. The default is a quarter.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_max_pending_bytes(holdback_volume_builder_t *builder,
                                                                uint64_t bytes);

// The longest that a call waits for room, or for another thread's write. The default is 30 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_timeout(holdback_volume_builder_t *builder,
                                                      uint64_t timeout_ms);

// The wait after a failed checkpoint, which doubles each time. The default is from 10 ms to 5 s.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_backoff(holdback_volume_builder_t *builder,
                                                      uint64_t first_ms,
                                                      uint64_t longest_ms);

// Opens paused, so that not even the recovered writes are sent until `holdback_volume_resume`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_paused(holdback_volume_builder_t *builder, bool paused);

// Opens although the journal and the backing do not belong together. The journal's pending writes
// then go to this backing.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_take_over(holdback_volume_builder_t *builder, bool take_over);

// Opens although an NVDIMM reports that it failed to save its last writes.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_accept_unsafe_shutdown(holdback_volume_builder_t *builder,
                                                                     bool accept);

// Like `holdback_builder_set_monitor`.
//
// Ownership: borrows. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_monitor(holdback_volume_builder_t *builder,
                                                      const char *control_socket,
                                                      const char *metrics);

// Has `report` called during recovery.
//
// Ownership: `context` must last as long as the builder. Threads: one at a time.
holdback_status_t holdback_volume_builder_set_on_progress(holdback_volume_builder_t *builder,
                                                          holdback_progress_fn report,
                                                          void *context);

// Opens the volume, and recovers the writes that are pending in its journal. A journal that has been
// used with this backing before opens while the backing is down, too.
//
// Ownership: takes `builder` and `backing`, also if it fails, and gives `volume`. Threads: alone.
holdback_status_t holdback_volume_builder_open(holdback_volume_builder_t *builder,
                                               holdback_backing_t *backing,
                                               holdback_volume_t **volume);

// Frees a builder that has not been opened.
//
// Ownership: takes `builder`. Threads: alone.
void holdback_volume_builder_free(holdback_volume_builder_t *builder);

// Tells the size. It is the backing's at the opening, or the last known one if that was down.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_size(const holdback_volume_t *volume, uint64_t *bytes);

// Fills `buffer` from `offset`, at any alignment.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_read(const holdback_volume_t *volume,
                                       uint64_t offset,
                                       void *buffer,
                                       size_t len);

// Tells what the bytes from `offset` on hold, pending writes included, and how many of the `len` are
// alike: at least one, unless `len` is 0. A run ends with a sector of 512 bytes or with the range, and the
// next may be of the same kind. What only the backing could tell is data while that fails.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_block_status(const holdback_volume_t *volume,
                                               uint64_t offset,
                                               uint64_t len,
                                               holdback_allocation_t *allocation,
                                               uint64_t *run_len);

// Writes at any offset and length, without reading the backing. `HOLDBACK_DURABILITY_DEFERRED` is a
// disk's plain write, which the next flush covers, and `HOLDBACK_DURABILITY_DURABLE` is one with FUA.
// A write over 256 KiB is split, so that a failure or a crash can leave its first parts.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_write(const holdback_volume_t *volume,
                                        uint64_t offset,
                                        const void *data,
                                        size_t len,
                                        holdback_durability_t durability);

// Makes a range read as zeroes. This takes one small record, whatever the length.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_write_zeroes(const holdback_volume_t *volume,
                                               uint64_t offset,
                                               uint64_t len,
                                               holdback_durability_t durability);

// Like `holdback_volume_write_zeroes`, but lets the backing free the space.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_trim(const holdback_volume_t *volume,
                                       uint64_t offset,
                                       uint64_t len,
                                       holdback_durability_t durability);

// Returns once every write that has returned, on any thread, is durable in the journal.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_flush(const holdback_volume_t *volume);

// Flushes, and declares that the writes so far leave the data consistent.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_consistency_point(const holdback_volume_t *volume);

// Returns once every write so far is durable in the backing. With consistency points, that is every
// write before the last point. If it fails, the writes stay in the journal.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_checkpoint(const holdback_volume_t *volume, uint64_t timeout_ms);

// Starts no more batches until the volume is resumed or closed.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_pause(const holdback_volume_t *volume);

// Ends a pause.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_resume(const holdback_volume_t *volume);

// Gives the volume's figures. An entry and a key are a block, and a load is a read of the backing.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_stats(const holdback_volume_t *volume, holdback_stats_t *stats);

// Like `holdback_cache_grow_journal`. A store-side journal that was given to the builder, and is as large
// as the journal, must be extended first.
//
// Ownership: borrows. Threads: any.
holdback_status_t holdback_volume_grow_journal(const holdback_volume_t *volume, uint64_t bytes);

// Like `holdback_cache_close`. It also frees the backing.
//
// Ownership: borrows, so the handle must still be freed. Threads: any.
holdback_status_t holdback_volume_close(const holdback_volume_t *volume,
                                        uint64_t timeout_ms,
                                        holdback_closed_t *closed);

// Frees the handle, and stops the volume without waiting for the backing: pending writes are delivered
// at the next opening. `holdback_volume_close` delivers them first. While a call to the backing is
// still under way, the journal stays in use.
//
// Ownership: takes `volume`. Threads: alone.
void holdback_volume_free(holdback_volume_t *volume);

// Makes the backing of a journaled volume consistent without the host's journal, by finishing the group
// that was on its way. If `store_journal` is NULL, the backing is asked for its own. `take_over` accepts
// a backing of another identity, such as a copy. `replayed` may be NULL.
//
// Ownership: takes `backing` and `store_journal`, also if it fails. Threads: alone.
holdback_status_t holdback_volume_replay(holdback_backing_t *backing,
                                         holdback_backing_t *store_journal,
                                         bool take_over,
                                         holdback_replayed_t *replayed);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* HOLDBACK_H */
