// Sessions, merges, SQL, derived entries and dead letters.
#include "check.h"

struct sale {
    holdback_cache_t *cache;
    int runs;
    holdback_status_t ending;
};

// Its first run is overtaken by another writer.
static holdback_status_t sell(void *context, holdback_session_t *session) {
    struct sale *sale = context;
    holdback_value_t stock;
    OK(holdback_session_get(session, TEXT("stock"), &stock));
    if (sale->runs++ == 0)
        OK(holdback_cache_put(sale->cache, TEXT("stock"), TEXT("9")));
    FAILS(HOLDBACK_ERROR_INVALID, "by returning", holdback_session_commit(session));
    holdback_status_t status = holdback_session_put(session, TEXT("seen"), stock.data, stock.len);
    holdback_value_release(&stock);
    if (status == HOLDBACK_OK)
        status = holdback_session_merge(session, TEXT("stock"), ADD(-1));
    return status < 0 ? status : holdback_error_set(sale->ending, "the card was declined");
}

TEST(session_runs_again_after_a_conflict_and_aborts_on_an_error) {
    struct sale sale = {open_cache(), 0, 7};
    OK(holdback_cache_put(sale.cache, TEXT("stock"), TEXT("5")));
    EXPECT(7, holdback_cache_session(sale.cache, sell, &sale));
    CHECK(sale.runs == 2 && holds(sale.cache, "seen", "9") && holds(sale.cache, "stock", "8"));

    sale.ending = HOLDBACK_ERROR_CALLBACK;
    FAILS(HOLDBACK_ERROR_CALLBACK, "declined", holdback_cache_session(sale.cache, sell, &sale));
    CHECK(sale.runs == 3 && holds(sale.cache, "stock", "8"));
    finish(sale.cache);
}

TEST(begun_sessions_conflict_commit_and_abort) {
    holdback_cache_t *cache = open_cache();
    holdback_session_t *first, *second;
    holdback_value_t values[2];
    holdback_bytes_t keys[] = {{TEXT("a")}, {TEXT("b")}};
    OK(holdback_cache_begin(cache, &first));
    OK(holdback_cache_begin(cache, &second));
    EXPECT(HOLDBACK_NOT_FOUND, holdback_session_get_for_update(first, TEXT("a"), values));
    EXPECT(HOLDBACK_ERROR_CONFLICT, holdback_session_get_many_for_update(second, keys, 2, values));
    EXPECT(HOLDBACK_ERROR_CONFLICT, holdback_session_commit(second));

    OK(holdback_session_write(first, WRITE(ADD, "a", .value = "1", .value_len = 1), NULL));
    OK(holdback_session_get_many(first, keys, 2, values));
    CHECK(is(&values[0], "1") && !values[1].data && holds(cache, "a", NULL));
    OK(holdback_session_set_durability(first, HOLDBACK_DURABILITY_DEFERRED));
    OK(holdback_session_validate(first));
    OK(holdback_session_commit(first));

    OK(holdback_cache_begin(cache, &first));
    OK(holdback_session_delete(first, TEXT("a")));
    OK(holdback_session_abort(first));
    CHECK(holds(cache, "a", "1"));
    finish(cache);
}

TEST(handles_are_freed_in_any_order) {
    holdback_cache_t *cache = open_cache();
    holdback_session_t *session;
    holdback_fill_lease_t *lease;
    holdback_value_t value;
    OK(holdback_cache_begin(cache, &session));
    EXPECT(HOLDBACK_UNKNOWN, holdback_cache_get_or_lease(cache, TEXT("page"), &value, &lease));
    holdback_cache_free(cache);
    OK(holdback_session_put(session, TEXT("k"), TEXT("v")));
    OK(holdback_session_commit(session));
    OK(holdback_fill_lease_fill(lease, &value));

    cache = open_cache();
    CHECK(holds(cache, "k", "v"));
    finish(cache);
}

static holdback_status_t keep_greater(void *context, const holdback_bytes_t *base, const holdback_bytes_t *operand,
                                      holdback_value_t *result) {
    (void)context;
    if (base && base->len != 1)
        return holdback_error_set(HOLDBACK_ERROR_CALLBACK, "the value is no letter");
    const holdback_bytes_t *greater = base && memcmp(base->data, operand->data, 1) > 0 ? base : operand;
    return holdback_value_init(result, greater->data, 1);
}

static holdback_status_t check_letter(void *context, const holdback_bytes_t *operand) {
    (void)context;
    return operand->len == 1 ? HOLDBACK_OK : HOLDBACK_ERROR_CALLBACK;
}

static void count_destruction(void *context) {
    __atomic_add_fetch((int *)context, 1, __ATOMIC_SEQ_CST);
}

#define MERGE(operator, text) HOLDBACK_SIZED(holdback_merge_t, .name = operator, .operand = text, .operand_len = strlen(text))

TEST(merges_use_built_in_and_custom_operators) {
    int destroyed = 0;
    holdback_operator_callbacks_t greatest = {.size = sizeof greatest, .context = &destroyed, .apply = keep_greater,
                                    .check = check_letter, .fold = keep_greater, .destroy = count_destruction};
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_add_operator(builder, "greatest", &greatest));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    OK(holdback_cache_merge(cache, TEXT("k"), MERGE("greatest", "m")));
    OK(holdback_cache_merge(cache, TEXT("k"), MERGE("greatest", "c")));
    OK(holdback_cache_merge(cache, TEXT("k"), MERGE("append", "e")));
    OK(holdback_cache_merge(cache, TEXT("user"), MERGE("json", "{\"$inc\":{\"n\":2}}")));
    CHECK(holds(cache, "k", "me") && holds(cache, "user", "{\"n\":2}"));

    FAILS(HOLDBACK_ERROR_MERGE, "no letter", holdback_cache_merge(cache, TEXT("k"), MERGE("greatest", "z")));
    FAILS(HOLDBACK_ERROR_MERGE, "`check` returned", holdback_cache_merge(cache, TEXT("j"), MERGE("greatest", "")));
    FAILS(HOLDBACK_ERROR_UNKNOWN_OPERATOR, "least", holdback_cache_merge(cache, TEXT("k"), MERGE("least", "a")));
    FAILS(HOLDBACK_ERROR_INVALID, "amount", holdback_cache_merge(cache, TEXT("k"), MERGE("add", "5")));
    CHECK(destroyed == 0);
    finish(cache);
    CHECK(destroyed == 1);
}

TEST(sql_reaches_the_store_with_each_type_of_parameter) {
    holdback_cache_t *cache = open_cache();
    holdback_session_t *session;
    holdback_queue_t *queue;
    holdback_param_t params[] = {
        {.kind = HOLDBACK_PARAM_NULL},
        {.kind = HOLDBACK_PARAM_BOOL, .integer = 5},
        {.kind = HOLDBACK_PARAM_INT, .integer = -7},
        {.kind = HOLDBACK_PARAM_FLOAT, .real = 2.5},
        {.kind = HOLDBACK_PARAM_TEXT, .data = "it's", .len = 4},
        {.kind = HOLDBACK_PARAM_BYTES, .data = "\0\xff", .len = 2},
    };
    const char *insert = "INSERT INTO holdback_kv (k, v, flags) VALUES ('row', "
                         "printf('%s %s %s %s %s %s', quote($1), $2, $3, $4, $5, quote($6)), 0)";
    OK(holdback_cache_queue(cache, "reports", &queue));
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_set_queue(session, queue));
    holdback_queue_free(queue);
    EXPECT(HOLDBACK_ERROR_REFUSED, holdback_session_execute(session, "DROP TABLE holdback_kv", NULL, 0));
    OK(holdback_session_execute(session, insert, params, 6));
    OK(holdback_session_commit(session));
    OK(holdback_cache_checkpoint(cache, PATIENCE_MS));
    CHECK(holds(cache, "row", "NULL 1 -7 2.5 it's X'00FF'"));
    finish(cache);
}

static holdback_status_t compute_ten(void *context, holdback_value_t *value) {
    ++*(int *)context;
    return holdback_value_init(value, TEXT("10"));
}

static holdback_status_t fail_after_filling(void *context, holdback_value_t *value) {
    OK(holdback_value_init(value, TEXT("never seen")));
    return *(holdback_status_t *)context;
}

TEST(mappings_keep_derived_entries_fresh) {
    holdback_cache_t *cache = open_cache();
    holdback_session_t *session;
    holdback_value_t value;
    int runs = 0;
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("order"), TEXT("v")));
    OK(holdback_session_merge_derived(session, TEXT("count"), ADD(1)));
    OK(holdback_value_init(&value, TEXT("newest")));
    value.flags = 3;
    OK(holdback_session_set_derived(session, TEXT("last"), &value));
    OK(holdback_session_commit(session));

    OK(holdback_cache_query(cache, TEXT("count"), HOLDBACK_ON_MISS_OVERLAY, compute_ten, &runs, &value));
    CHECK(is(&value, "11") && runs == 1);
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_query(session, TEXT("last"), HOLDBACK_ON_MISS_OVERLAY, compute_ten, &runs, &value));
    CHECK(value.flags == 3 && is(&value, "newest"));
    OK(holdback_session_query_for_update(session, TEXT("count"), HOLDBACK_ON_MISS_OVERLAY, compute_ten, &runs, &value));
    CHECK(is(&value, "11") && runs == 1);
    OK(holdback_session_invalidate(session, TEXT("count")));
    OK(holdback_session_commit(session));

    holdback_status_t ending = -1000;
    FAILS(-1000, "`compute` returned -1000",
          holdback_cache_query(cache, TEXT("count"), HOLDBACK_ON_MISS_CHECKPOINT, fail_after_filling, &ending, &value));
    ending = HOLDBACK_NOT_FOUND;
    EXPECT(ending, holdback_cache_query(cache, TEXT("count"), HOLDBACK_ON_MISS_CHECKPOINT, fail_after_filling, &ending, &value));
    CHECK(!value.data && stats_of(cache).pending_writes == 0);
    finish(cache);
}

TEST(invalidation_voids_a_fill_lease) {
    holdback_cache_t *cache = open_cache();
    holdback_fill_lease_t *lease;
    holdback_value_t value;
    EXPECT(HOLDBACK_UNKNOWN, holdback_cache_get_or_lease(cache, TEXT("page"), &value, &lease));
    holdback_fill_lease_free(lease);
    EXPECT(HOLDBACK_UNKNOWN, holdback_cache_get_or_lease(cache, TEXT("page"), &value, &lease));
    OK(holdback_cache_invalidate(cache, TEXT("page")));
    OK(holdback_value_init(&value, TEXT("stale")));
    EXPECT(HOLDBACK_EXISTS, holdback_fill_lease_fill(lease, &value));

    EXPECT(HOLDBACK_UNKNOWN, holdback_cache_get_or_lease(cache, TEXT("page"), &value, &lease));
    OK(holdback_value_init(&value, TEXT("fresh")));
    OK(holdback_fill_lease_fill(lease, &value));
    OK(holdback_cache_get_or_lease(cache, TEXT("page"), &value, &lease));
    CHECK(!lease && is(&value, "fresh"));
    finish(cache);
}

static holdback_status_t note_letter(void *context, const holdback_dead_letter_t *letter) {
    CHECK(equals(letter->key, letter->key_len, "k") && strstr(letter->reason, "nowhere"));
    CHECK(letter->halts_queue && !*letter->queue && letter->changes == 2 && letter->committed_ms > 0);
    *(uint64_t *)context = letter->sequence;
    return HOLDBACK_OK;
}

static void note_line(void *context, holdback_log_level_t level, const char *message) {
    CHECK(level == HOLDBACK_LOG_ERROR && strstr(message, "dead letter") && strstr(message, "nowhere"));
    __atomic_add_fetch((int *)context, 1, __ATOMIC_SEQ_CST);
}

TEST(rejected_session_is_logged_announced_retried_and_discarded) {
    int lines = 0;
    OK(holdback_log_set(HOLDBACK_LOG_ERROR, note_line, &lines));
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_when_rejected(builder, HOLDBACK_WHEN_REJECTED_HALT));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    holdback_subscription_t *subscription;
    holdback_session_t *session;
    uint64_t announced = 0, listed = 1;
    OK(holdback_cache_subscribe_to_dead_letters(cache, &subscription));
    EXPECT(HOLDBACK_EMPTY, holdback_subscription_next(subscription, 0, note_letter, &announced));
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("k"), TEXT("v")));
    OK(holdback_session_execute(session, "DELETE FROM nowhere", NULL, 0));
    OK(holdback_session_commit(session));

    FAILS(HOLDBACK_ERROR_DEAD_LETTER, "nowhere", holdback_cache_checkpoint(cache, PATIENCE_MS));
    OK(holdback_subscription_next(subscription, UINT64_MAX, note_letter, &announced));
    OK(holdback_cache_dead_letters(cache, note_letter, &listed));
    CHECK(announced == listed && stats_of(cache).halted);
    OK(holdback_cache_retry_dead_letter(cache, listed));
    OK(holdback_subscription_next(subscription, PATIENCE_MS, note_letter, &announced));
    OK(holdback_cache_discard_dead_letter(cache, announced));
    EXPECT(HOLDBACK_ERROR_NO_SUCH_LETTER, holdback_cache_retry_dead_letter(cache, announced));
    finish(cache);
    EXPECT(HOLDBACK_ERROR_CLOSED, holdback_subscription_next(subscription, PATIENCE_MS, note_letter, &announced));
    holdback_subscription_free(subscription);
    OK(holdback_log_set(HOLDBACK_LOG_ERROR, NULL, NULL));
    CHECK(lines > 0);
}

static holdback_status_t note_sequence(void *context, const holdback_dead_letter_t *letter) {
    *(uint64_t *)context = letter->sequence;
    return HOLDBACK_OK;
}

static holdback_status_t note_reader(void *context, uint64_t sequence) {
    CHECK(*(uint64_t *)context == 0);
    *(uint64_t *)context = sequence;
    return HOLDBACK_OK;
}

TEST(discard_names_the_later_write_that_may_have_read_the_letter) {
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_when_rejected(builder, HOLDBACK_WHEN_REJECTED_HALT));
    holdback_cache_t *cache = open_on(builder, sqlite_store());
    holdback_session_t *session;
    uint64_t letter = 0, reader = 0;
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("n"), TEXT("30")));
    OK(holdback_session_execute(session, "DELETE FROM nowhere", NULL, 0));
    OK(holdback_session_commit(session));
    holdback_value_t value;
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_get(session, TEXT("n"), &value));
    OK(holdback_session_put(session, TEXT("copy"), value.data, value.len));
    OK(holdback_session_commit(session));
    holdback_value_release(&value);
    EXPECT(HOLDBACK_ERROR_DEAD_LETTER, holdback_cache_checkpoint(cache, PATIENCE_MS));
    OK(holdback_cache_dead_letters(cache, note_sequence, &letter));

    EXPECT(HOLDBACK_ERROR_NULL, holdback_cache_discard_dead_letter_with_readers(cache, letter, NULL, NULL));
    OK(holdback_cache_discard_dead_letter_with_readers(cache, letter, note_reader, &reader));
    CHECK(reader > letter);
    EXPECT(HOLDBACK_ERROR_NO_SUCH_LETTER, holdback_cache_discard_dead_letter_with_readers(cache, letter, note_reader, &reader));
    finish(cache);
}
