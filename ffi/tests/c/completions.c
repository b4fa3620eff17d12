// Submitted calls, as an event loop sees them.
#include "check.h"

#include <poll.h>

static bool is_readable(holdback_completions_t *completions, int timeout_ms) {
    struct pollfd watched = {.events = POLLIN};
    OK(holdback_completions_fd(completions, &watched.fd));
    return poll(&watched, 1, timeout_ms) == 1;
}

// Collects only after the descriptor has said so, so a lost wake-up fails the test.
static holdback_completion_t collect(holdback_completions_t *completions) {
    holdback_completion_t done = {.size = sizeof done};
    do
        CHECK(is_readable(completions, PATIENCE_MS));
    while (holdback_completions_next(completions, &done) == HOLDBACK_EMPTY);
    return done;
}

TEST(each_submitted_write_completes_once_and_in_its_place) {
    enum { WRITES = 2000, IN_FLIGHT = 50 };
    holdback_medium_t media[] = {HOLDBACK_MEDIUM_SSD, HOLDBACK_MEDIUM_EMULATED};
    for (int medium = 0; medium < 2; medium++) {
        holdback_builder_t *builder = new_builder();
        OK(holdback_builder_set_medium(builder, media[medium]));
        holdback_cache_t *cache = open_on(builder, sqlite_store());
        holdback_completions_t *completions;
        OK(holdback_completions_new(cache, IN_FLIGHT, &completions));
        OK(holdback_cache_put(cache, TEXT("n"), TEXT("0")));
        OK(holdback_cache_invalidate_all(cache));

        bool has_ended[WRITES + 1] = {false};
        for (uint64_t submitted = 0, collected = 0; collected < WRITES; collected++) {
            while (submitted < WRITES && submitted - collected < IN_FLIGHT)
                OK(holdback_completions_submit(completions, WRITE(INCREMENT, "n", .amount = 1), ++submitted, NULL));
            if (submitted - collected == IN_FLIGHT)
                EXPECT(HOLDBACK_ERROR_BUSY, holdback_completions_fetch(completions, TEXT("n"), 0));
            holdback_completion_t done = collect(completions);
            CHECK(done.status == HOLDBACK_OK && done.counter == done.tag && !has_ended[done.tag]);
            has_ended[done.tag] = true;
        }
        EXPECT(HOLDBACK_EMPTY, holdback_completions_next(completions, HOLDBACK_SIZED(holdback_completion_t, .tag = 0)));
        holdback_completions_free(completions);
        finish(cache);
    }
}

TEST(queued_write_holds_up_no_other_call) {
    holdback_cache_t *cache = open_cache();
    holdback_completions_t *completions;
    holdback_session_t *session;
    bool is_queued;
    OK(holdback_completions_new(cache, 8, &completions));
    CHECK(!is_readable(completions, 0));
    OK(holdback_cache_put(cache, TEXT("other"), TEXT("v")));
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("k"), TEXT("word")));
    OK(holdback_completions_submit(completions, WRITE(INCREMENT, "k", .amount = 1), 1, &is_queued));
    CHECK(is_queued && !is_readable(completions, 0));

    OK(holdback_completions_fetch(completions, TEXT("other"), 2));
    holdback_completion_t done = collect(completions);
    CHECK(done.tag == 2 && done.status == HOLDBACK_OK && is(&done.value, "v"));
    EXPECT(HOLDBACK_EMPTY, holdback_completions_next(completions, &done));
    CHECK(!is_readable(completions, 0));
    OK(holdback_completions_fetch(completions, TEXT("none"), 3));
    done = collect(completions);
    CHECK(done.tag == 3 && done.status == HOLDBACK_NOT_FOUND && !done.value.data);

    OK(holdback_session_commit(session));
    done = collect(completions);
    CHECK(done.tag == 1 && done.status == HOLDBACK_ERROR_NOT_A_NUMBER && strstr(holdback_error_message(), "number"));
    holdback_completions_free(completions);
    finish(cache);
}

TEST(freeing_completions_takes_no_write_back) {
    holdback_cache_t *cache = open_cache();
    holdback_completions_t *completions;
    OK(holdback_completions_new(cache, 8, &completions));
    OK(holdback_completions_submit(completions, WRITE(PUT, "k", .value = "v", .value_len = 1), 1, NULL));
    OK(holdback_completions_fetch(completions, TEXT("none"), 2));
    holdback_completions_free(completions);
    OK(holdback_cache_sync(cache));
    CHECK(holds(cache, "k", "v"));
    finish(cache);
}

TEST(paced_writes_all_complete_through_the_descriptor) {
    enum { WRITES = 3000, IN_FLIGHT = 64 };
    static char value[4000];
    holdback_medium_t media[] = {HOLDBACK_MEDIUM_SSD, HOLDBACK_MEDIUM_EMULATED};
    for (int medium = 0; medium < 2; medium++) {
        // The writes take more than the journal holds, and come faster than the store may be sent them.
        holdback_builder_t *builder = new_builder();
        OK(holdback_builder_set_medium(builder, media[medium]));
        OK(holdback_builder_set_max_rate(builder, 2000));
        holdback_cache_t *cache = open_on(builder, sqlite_store());
        holdback_completions_t *completions;
        OK(holdback_completions_new(cache, IN_FLIGHT, &completions));
        for (int submitted = 0, collected = 0; collected < WRITES; collected++) {
            for (; submitted < WRITES && submitted - collected < IN_FLIGHT; submitted++) {
                char key[16];
                snprintf(key, sizeof key, "%d", submitted);
                holdback_write_t *write = WRITE(PUT, key, .value = value, .value_len = sizeof value);
                OK(holdback_completions_submit(completions, write, submitted, NULL));
            }
            OK(collect(completions).status);
        }
        holdback_completions_free(completions);
        finish(cache);
    }
}

TEST(sessions_syncs_checkpoints_and_deliveries_complete) {
    holdback_cache_t *cache = open_cache();
    holdback_completions_t *completions;
    holdback_session_t *session;
    OK(holdback_completions_new(cache, 8, &completions));
    holdback_write_t writes[] = {*WRITE(PUT, "a", .value = "1", .value_len = 1), *WRITE(INCREMENT, "b", .amount = 1)};
    OK(holdback_completions_session(completions, writes, 2, 1));
    holdback_completion_t done = collect(completions);
    CHECK(done.tag == 1 && done.status == HOLDBACK_NOT_FOUND && done.counter == 1 && holds(cache, "a", NULL));

    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("b"), TEXT("5")));
    OK(holdback_completions_commit(completions, session, 2));
    uint64_t first = collect(completions).sequence;
    OK(holdback_completions_session(completions, writes, 2, 3));
    done = collect(completions);
    CHECK(first > 0 && done.status == HOLDBACK_OK && done.sequence > first && holds(cache, "b", "6"));

    uint64_t last = done.sequence;
    OK(holdback_completions_when_checkpointed(completions, last, PATIENCE_MS, 4));
    OK(holdback_completions_sync(completions, 5));
    done = collect(completions);
    CHECK(done.tag == 5 && done.status == HOLDBACK_OK && stats_of(cache).pending_writes == 2);
    OK(holdback_completions_checkpoint(completions, PATIENCE_MS, 6));
    for (int i = 0; i < 2; i++) {
        done = collect(completions);
        CHECK(done.status == HOLDBACK_OK && done.sequence == (done.tag == 4 ? last : 0));
    }
    holdback_completions_free(completions);
    finish(cache);
}

TEST(fetch_tells_whether_it_is_overtaken) {
    holdback_cache_t *cache = open_cache();
    holdback_completions_t *completions;
    bool is_overtaken;
    OK(holdback_completions_new(cache, 8, &completions));
    EXPECT(HOLDBACK_ERROR_INVALID, holdback_completions_is_overtaken(completions, &is_overtaken));
    OK(holdback_completions_fetch(completions, TEXT("k"), 1));
    CHECK(!collect(completions).is_overtaken);
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("1")));
    OK(holdback_completions_is_overtaken(completions, &is_overtaken));
    CHECK(is_overtaken);
    OK(holdback_completions_fetch(completions, TEXT("k"), 2));
    OK(holdback_cache_put(cache, TEXT("k"), TEXT("2")));
    holdback_completion_t done = collect(completions);
    CHECK(done.is_overtaken && is(&done.value, "1"));
    holdback_completions_free(completions);
    finish(cache);
}

TEST(host_that_never_collects_is_refused_and_its_failed_writes_are_reported) {
    holdback_cache_t *cache = open_cache();
    holdback_completions_t *completions;
    holdback_session_t *session;
    OK(holdback_completions_new(cache, 2, &completions));
    OK(holdback_cache_begin(cache, &session));
    OK(holdback_session_put(session, TEXT("k"), TEXT("word")));
    OK(holdback_completions_submit(completions, WRITE(INCREMENT, "k", .amount = 1), 1, NULL));
    OK(holdback_completions_when_checkpointed(completions, 0, PATIENCE_MS, 2));
    FAILS(HOLDBACK_ERROR_BUSY, "not been collected", holdback_completions_sync(completions, 3));
    holdback_completions_free(completions);
    OK(holdback_session_commit(session));
    FAILS(HOLDBACK_ERROR_WRITES_FAILED, "not a number", holdback_cache_sync(cache));
    finish(cache);
}
