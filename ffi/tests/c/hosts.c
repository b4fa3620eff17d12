// A host with a cache of its own: borrowed writes, sequences and scans.
#include "check.h"

static holdback_cache_t *open_uncached(void) {
    holdback_builder_t *builder = new_builder();
    OK(holdback_builder_set_memory(builder, 0));
    return open_on(builder, sqlite_store());
}

TEST(several_writes_in_pieces_each_end_by_themselves) {
    holdback_cache_t *cache = open_uncached();
    holdback_bytes_t parts[] = {{TEXT("3 ")}, {NULL, 0}, {TEXT("apples")}};
    holdback_write_t writes[] = {
        *WRITE(PUT, "cart", .parts = parts, .part_count = 3, .flags = 7),
        *WRITE(INCREMENT, "cart", .amount = 1),
        *WRITE(ADD, "cart", .value = "v", .value_len = 1),
        *WRITE(ADD, "copy", .parts = parts, .part_count = 3),
    };
    holdback_status_t statuses[4];
    holdback_outcome_t outcomes[4];
    for (int i = 0; i < 4; i++)
        outcomes[i].size = sizeof *outcomes;
    EXPECT(HOLDBACK_ERROR_NOT_A_NUMBER, holdback_cache_write_many(cache, writes, 4, statuses, outcomes));
    CHECK(statuses[0] == HOLDBACK_OK && statuses[1] == HOLDBACK_ERROR_NOT_A_NUMBER);
    CHECK(statuses[2] == HOLDBACK_EXISTS && statuses[3] == HOLDBACK_OK);
    CHECK(outcomes[0].sequence > 0 && outcomes[2].sequence == 0 && outcomes[3].sequence > outcomes[0].sequence);
    CHECK(holds(cache, "cart", "3 apples") && holds(cache, "copy", "3 apples") && stats_of(cache).cached_entries == 0);

    bool is_newest;
    uint64_t last, delivered;
    OK(holdback_cache_is_newest(cache, TEXT("cart"), outcomes[0].sequence, &is_newest));
    OK(holdback_cache_sequences(cache, &last, &delivered));
    CHECK(is_newest && last == outcomes[3].sequence && delivered == 0);
    OK(holdback_cache_write(cache, WRITE(COMPARE_AND_SWAP, "cart", .version = outcomes[0].version), NULL));
    OK(holdback_cache_is_newest(cache, TEXT("cart"), outcomes[0].sequence, &is_newest));
    CHECK(!is_newest);

    writes[1].size = 112;
    FAILS(HOLDBACK_ERROR_INVALID, "writes[1].size", holdback_cache_write_many(cache, writes, 4, statuses, NULL));
    CHECK(statuses[0] == HOLDBACK_ERROR_INVALID && holds(cache, "cart", ""));
    holdback_write_t *both = WRITE(PUT, "k", .value = "v", .value_len = 1, .parts = parts, .part_count = 1);
    FAILS(HOLDBACK_ERROR_INVALID, "not both", holdback_cache_write(cache, both, NULL));
    OK(holdback_cache_write_many(cache, NULL, 0, NULL, NULL));
    finish(cache);
}

struct listing {
    holdback_cache_t *cache;
    char text[64];
};

static holdback_status_t list(void *context, const void *key, size_t key_len, const holdback_value_t *value,
                              const holdback_watch_t *watch) {
    struct listing *listing = context;
    bool before, after;
    OK(holdback_watch_is_overtaken(watch, &before));
    OK(holdback_cache_invalidate(listing->cache, key, key_len));
    OK(holdback_watch_is_overtaken(watch, &after));
    CHECK(!before && after);
    sprintf(strchr(listing->text, 0), "%.*s=%.*s ", (int)key_len, (const char *)key, (int)value->len,
            (const char *)value->data);
    return HOLDBACK_OK;
}

TEST(scan_has_the_pending_keys_first) {
    struct listing listing = {open_uncached(), ""};
    OK(holdback_cache_put(listing.cache, TEXT("a:stored"), TEXT("1")));
    OK(holdback_cache_put(listing.cache, TEXT("a:gone"), TEXT("1")));
    OK(holdback_cache_checkpoint(listing.cache, PATIENCE_MS));
    OK(holdback_cache_put(listing.cache, TEXT("a:new"), TEXT("2")));
    OK(holdback_cache_put(listing.cache, TEXT("b"), TEXT("2")));
    OK(holdback_cache_delete(listing.cache, TEXT("a:gone")));
    OK(holdback_cache_scan(listing.cache, TEXT("a:"), list, &listing));
    CHECK(strcmp(listing.text, "a:new=2 a:stored=1 ") == 0);
    finish(listing.cache);
}
