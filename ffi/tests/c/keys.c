// Reads and writes of single keys, and the options.
#include "check.h"

#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

TEST(conditional_writes_say_why_they_did_nothing) {
    holdback_cache_t *cache = open_cache();
    holdback_value_t value;
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_replace(cache, TEXT("k"), TEXT("x")));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_append(cache, TEXT("k"), TEXT("x")));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_touch(cache, TEXT("k"), 1000));
    OK(holdback_cache_add(cache, TEXT("k"), TEXT("a")));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_add(cache, TEXT("k"), TEXT("x")));
    OK(holdback_cache_replace(cache, TEXT("k"), TEXT("b")));
    OK(holdback_cache_append(cache, TEXT("k"), TEXT("c")));
    OK(holdback_cache_prepend(cache, TEXT("k"), TEXT("a")));
    OK(holdback_cache_get(cache, TEXT("k"), &value));
    OK(holdback_cache_compare_and_swap(cache, TEXT("k"), value.version, TEXT("d")));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_compare_and_swap(cache, TEXT("k"), value.version, TEXT("x")));
    CHECK(is(&value, "abc") && holds(cache, "k", "d"));
    OK(holdback_cache_remove(cache, TEXT("k")));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_remove(cache, TEXT("k")));
    OK(holdback_cache_delete(cache, TEXT("k")));
    finish(cache);
}

TEST(each_kind_of_write_tells_its_outcome) {
    holdback_cache_t *cache = open_cache();
    holdback_outcome_t outcome = {.size = sizeof outcome};
    OK(holdback_cache_write(cache, WRITE(ADD, "n", .value = "9", .value_len = 1), &outcome));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_write(cache, WRITE(ADD, "n", .value_len = 0), NULL));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_write(cache, WRITE(REPLACE, "m", .value_len = 0), NULL));
    holdback_write_t *swap = WRITE(COMPARE_AND_SWAP, "n", .value = "2", .value_len = 1, .version = outcome.version);
    OK(holdback_cache_write(cache, swap, NULL));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_write(cache, swap, NULL));
    OK(holdback_cache_write(cache, WRITE(APPEND, "n", .value = "3", .value_len = 1), NULL));
    OK(holdback_cache_write(cache, WRITE(PREPEND, "n", .value = "1", .value_len = 1), NULL));
    OK(holdback_cache_write(cache, WRITE(INCREMENT, "n", .amount = 7), &outcome));
    CHECK(outcome.counter == 130 && !outcome.value.data);
    OK(holdback_cache_write(cache, WRITE(DECREMENT, "n", .amount = 30), &outcome));
    OK(holdback_cache_write(cache, WRITE(MERGE, "n", .merge = ADD(1)), NULL));
    OK(holdback_cache_write(cache, WRITE(TOUCH, "n", .expires_at = 9000000000), &outcome));
    CHECK(outcome.value.expires_at == 9000000000 && is(&outcome.value, "101"));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_write(cache, WRITE(COMPARE_AND_REMOVE, "n", .version = swap->version), NULL));
    OK(holdback_cache_write(cache, WRITE(COMPARE_AND_REMOVE, "n", .version = outcome.version), NULL));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_write(cache, WRITE(REMOVE, "n", .flags = 0), NULL));
    OK(holdback_cache_write(cache, WRITE(DELETE, "n", .flags = 0), NULL));
    finish(cache);
}

TEST(write_takes_a_fallback_a_version_and_an_expiry_and_returns_its_value) {
    holdback_cache_t *cache = open_cache();
    holdback_outcome_t outcome = {.size = sizeof outcome};
    holdback_value_t first;
    OK(holdback_value_init(&first, TEXT("10")));
    first.flags = 6;
    holdback_write_t *visit = WRITE(INCREMENT, "n", .amount = 1, .or_insert = &first, .expires_at = 9000000000);
    FAILS(HOLDBACK_ERROR_INVALID, "no use for an expiry", holdback_cache_write(cache, visit, &outcome));
    visit->modifiers = HOLDBACK_AND_TOUCH;
    OK(holdback_cache_write(cache, visit, &outcome));
    CHECK(outcome.counter == 10);
    visit->modifiers = HOLDBACK_AND_TOUCH | HOLDBACK_RETURNING;
    OK(holdback_cache_write(cache, visit, &outcome));
    CHECK(outcome.value.flags == 6 && outcome.value.expires_at == 9000000000 && is(&outcome.value, "11"));

    visit->modifiers = HOLDBACK_IF_VERSION;
    visit->expires_at = 0;
    visit->version = outcome.version;
    OK(holdback_cache_write(cache, visit, NULL));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_write(cache, visit, NULL));
    CHECK(is(&first, "10") && holds(cache, "n", "12"));
    FAILS(HOLDBACK_ERROR_NULL, "or_insert", holdback_cache_write(cache, visit, NULL));
    visit->modifiers = 8;
    FAILS(HOLDBACK_ERROR_INVALID, "0x8", holdback_cache_write(cache, visit, NULL));
    finish(cache);
}

TEST(flags_and_expiry_come_back_from_the_store) {
    holdback_cache_t *cache = open_cache();
    uint64_t now = time(NULL);
    OK(holdback_cache_write(cache, WRITE(PUT, "empty", .flags = 0xfedcba98, .ttl_ms = 3600000), NULL));
    OK(holdback_cache_write(cache, WRITE(PUT, "old", .expires_at = 1), NULL));
    OK(holdback_cache_checkpoint(cache, UINT64_MAX));
    OK(holdback_cache_invalidate_all(cache));

    holdback_value_t value;
    EXPECT(HOLDBACK_UNKNOWN, holdback_cache_try_get(cache, TEXT("empty"), &value));
    OK(holdback_cache_get(cache, TEXT("empty"), &value));
    CHECK(value.flags == 0xfedcba98 && value.expires_at >= now + 3600 && is(&value, ""));
    OK(holdback_cache_touch(cache, TEXT("empty"), 0));
    OK(holdback_cache_try_get(cache, TEXT("empty"), &value));
    CHECK(value.expires_at == 0 && is(&value, "") && holds(cache, "old", NULL));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_cache_try_get(cache, TEXT("old"), &value));
    finish(cache);
}

TEST(values_are_shared_and_outlive_their_cache) {
    holdback_cache_t *cache = open_cache();
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("first")));
    holdback_bytes_t keys[] = {{TEXT("k")}, {TEXT("none")}, {TEXT("k")}};
    holdback_value_t values[3];
    OK(holdback_cache_get_many(cache, keys, 3, values));
    CHECK(values[0].data == values[2].data && !values[1].data);
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("second")));
    finish(cache);

    holdback_value_t moved = values[2];
    CHECK(is(&values[0], "first") && is(&moved, "first") && !moved.data);
    holdback_value_release(&moved);
    holdback_value_release(NULL);
}

static void *count_to_200(void *cache) {
    for (int i = 0; i < 200; i++)
        OK(holdback_cache_increment(cache, TEXT("n"), 1, NULL));
    CHECK(!*holdback_error_message());
    return NULL;
}

TEST(threads_share_a_cache_but_not_their_errors) {
    holdback_cache_t *cache = open_cache();
    OK(holdback_cache_put(cache, TEXT("n"), TEXT("0")));
    OK(holdback_cache_put(cache, TEXT("word"), TEXT("seven")));
    EXPECT(HOLDBACK_ERROR_NOT_A_NUMBER, holdback_cache_increment(cache, TEXT("word"), 1, NULL));
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        CHECK(pthread_create(&threads[i], NULL, count_to_200, cache) == 0);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    uint64_t counter;
    OK(holdback_cache_decrement(cache, TEXT("n"), 1, &counter));
    CHECK(counter == 799 && strstr(holdback_error_message(), "not a number"));
    finish(cache);
}

static void note_progress(void *context, uint64_t done, uint64_t total) {
    *(bool *)context = done <= total;
}

TEST(acknowledged_writes_survive_a_kill) {
    pid_t child = fork();
    if (child == 0) {
        holdback_cache_t *cache = open_cache();
        OK(holdback_cache_put(cache, TEXT("durable"), TEXT("yes")));
        OK(holdback_cache_write(cache, WRITE(PUT, "synced", .durability = HOLDBACK_DURABILITY_DEFERRED), NULL));
        OK(holdback_cache_sync(cache));
        raise(SIGKILL);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status));

    bool has_progress = false;
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_on_progress(builder, note_progress, &has_progress));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    CHECK(has_progress && holds(cache, "durable", "yes") && holds(cache, "synced", ""));
    finish(cache);
}

static holdback_status_t count_key(void *context, const void *key, size_t len) {
    CHECK(len == 3 && memcmp(key, "a:", 2) == 0);
    return ++*(int *)context == 2 ? HOLDBACK_EXISTS : HOLDBACK_OK;
}

TEST(keys_are_preloaded_listed_and_cleared) {
    holdback_cache_t *cache = open_cache();
    const char *names[] = {"a:1", "a:2", "a:3", "b:1"};
    for (int i = 0; i < 4; i++)
        OK(holdback_cache_put(cache, TEXT(names[i]), TEXT("v")));
    OK(holdback_cache_checkpoint(cache, PATIENCE_MS));
    OK(holdback_cache_invalidate_all(cache));

    size_t loaded;
    int listed = 0;
    OK(holdback_cache_preload_prefix(cache, TEXT("a:"), &loaded));
    EXPECT(HOLDBACK_EXISTS, holdback_cache_hot_keys(cache, SIZE_MAX, count_key, &listed));
    CHECK(loaded == 3 && listed == 2);
    OK(holdback_cache_preload(cache, (holdback_bytes_t[]){{TEXT("b:1")}, {TEXT("b:2")}}, 2, &loaded));
    OK(holdback_cache_invalidate(cache, TEXT("b:2")));
    CHECK(loaded == 1 && stats_of(cache).cached_entries == 4);
    OK(holdback_cache_clear(cache));
    CHECK(holds(cache, "a:1", NULL));
    finish(cache);
}

TEST(options_show_in_the_stats) {
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_medium(builder, HOLDBACK_MEDIUM_EMULATED));
    OK(holdback_builder_set_policy(builder, HOLDBACK_POLICY_ORDERED));
    OK(holdback_builder_set_memory(builder, 32 << 20));
    OK(holdback_builder_set_recovery(builder, HOLDBACK_RECOVERY_TAR));
    OK(holdback_builder_set_max_pending_writes(builder, 1000));
    OK(holdback_builder_set_max_pending_bytes(builder, 1 << 20));
    OK(holdback_builder_set_max_batch(builder, 1));
    OK(holdback_builder_set_max_rate(builder, 1000000));
    OK(holdback_builder_set_max_workers(builder, 2));
    OK(holdback_builder_set_timeout(builder, UINT64_MAX));
    OK(holdback_builder_set_lease(builder, UINT64_MAX));
    OK(holdback_builder_set_sweep_interval(builder, 0));
    OK(holdback_builder_set_accept_unsafe_shutdown(builder, true));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    OK(holdback_cache_pause(cache));
    for (int i = 0; i < 64; i++)
        OK(holdback_cache_put(cache, TEXT("k"), TEXT("v")));
    CHECK(holds(cache, "k", "v") && holds(cache, "none", NULL));

    holdback_stats_t stats = stats_of(cache);
    CHECK(stats.medium == HOLDBACK_MEDIUM_EMULATED && stats.policy == HOLDBACK_POLICY_ORDERED);
    CHECK(stats.store_mode == HOLDBACK_STORE_MODE_NORMAL && stats.paused && !stats.failure[0]);
    CHECK(stats.memory_bytes == 32 << 20 && stats.journal_bytes == 8 << 20);
    CHECK(stats.hits == 1 && stats.misses == 1 && stats.writes == 64 && stats.pending_writes == 64);
    CHECK(stats.pending_keys == 1 && stats.drain_time_ms == UINT64_MAX);
    holdback_histogram_t *latency = &stats.commit_latency;
    CHECK(latency->count == 1 && latency->p50_ns > 0 && latency->bounds_ns[latency->buckets - 1] == UINT64_MAX);

    OK(holdback_cache_set_memory(cache, 16 << 20));
    OK(holdback_cache_resume(cache));
    OK(holdback_cache_checkpoint(cache, PATIENCE_MS));
    stats = stats_of(cache);
    CHECK(stats.memory_bytes == 16 << 20 && stats.checkpoints == 64 && stats.pending_writes == 0);
    finish(cache);
}

TEST(store_moves_only_to_consistency_points) {
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_consistency_points(builder, true));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    OK(holdback_cache_put(cache, TEXT("before"), TEXT("v")));
    OK(holdback_cache_consistency_point(cache));
    OK(holdback_cache_put(cache, TEXT("after"), TEXT("v")));
    OK(holdback_cache_checkpoint(cache, PATIENCE_MS));
    CHECK(stats_of(cache).pending_writes == 1);
    OK(holdback_cache_consistency_point(cache));
    finish(cache);
}

static holdback_status_t keep_report(void *context, const holdback_report_t *report) {
    CHECK(report->size == sizeof *report && strcmp(report->name, "shop") == 0 && report->damage_count == 0);
    CHECK(report->pending_writes == 1 && report->policy == HOLDBACK_POLICY_JOURNALED && !report->interrupted_resize_from);
    CHECK(report->when_rejected == HOLDBACK_WHEN_REJECTED_HALT);
    *(uint64_t *)context = report->size_bytes;
    return HOLDBACK_OK;
}

TEST(journal_is_inspected_and_copied_offline) {
    uint64_t size_bytes;
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_name(builder, "shop"));
    OK(holdback_builder_set_when_rejected(builder, HOLDBACK_WHEN_REJECTED_HALT));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("v")));
    EXPECT(HOLDBACK_ERROR_JOURNAL_LOCKED, holdback_offline_inspect("journal", keep_report, &size_bytes));
    holdback_cache_free(cache);

    OK(holdback_offline_salvage("journal", "salvaged", keep_report, &size_bytes));
    OK(holdback_offline_resize("salvaged", "larger", 16 << 20, HOLDBACK_MEDIUM_AUTO, keep_report, &size_bytes));
    OK(holdback_offline_inspect("larger", keep_report, &size_bytes));
    CHECK(size_bytes == 16 << 20);
    OK(holdback_offline_resize("larger", "larger", 12 << 20, HOLDBACK_MEDIUM_AUTO, keep_report, &size_bytes));
    CHECK(size_bytes == 12 << 20);
}

TEST(write_is_refused_while_a_pending_one_is_older_than_max_lag) {
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_max_lag(builder, 200));
    OK(holdback_builder_set_when_full(builder, HOLDBACK_WHEN_FULL_FAIL));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    OK(holdback_cache_pause(cache));
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("old")));
    usleep(2 * 200 * 1000);
    EXPECT(HOLDBACK_ERROR_JOURNAL_FULL, holdback_cache_put(cache, TEXT("k"), TEXT("new")));
    CHECK(holds(cache, "k", "old"));
    OK(holdback_cache_resume(cache));
    OK(holdback_cache_checkpoint(cache, PATIENCE_MS));
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("new")));
    finish(cache);
}
