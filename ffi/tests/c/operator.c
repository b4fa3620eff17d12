// What an operator does to a cache that is in use.
#include "check.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static bool is_listening(const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    strcpy(address.sun_path, path);
    int client = socket(AF_UNIX, SOCK_STREAM, 0);
    bool is_connected = connect(client, (struct sockaddr *)&address, sizeof address) == 0;
    close(client);
    return is_connected;
}

TEST(monitor_listens_from_the_opening_to_the_close) {
    for (int round = 0; round < 2; round++) {
        holdback_builder_t *builder = new_builder();
        FAILS(HOLDBACK_ERROR_INVALID, "HOST:PORT", holdback_builder_set_monitor(builder, NULL, "soon"));
        OK(holdback_builder_set_monitor(builder, round ? "other" : NULL, "0"));
        holdback_cache_t *cache = open_on(builder, sqlite_store());
        const char *path = round ? "other" : "journal.control";
        CHECK(is_listening(path));
        finish(cache);
        CHECK(access(path, F_OK) != 0);
    }
}

TEST(journal_grows_and_does_not_shrink) {
    holdback_cache_t *cache = open_cache();
    OK(holdback_cache_grow_journal(cache, 64 << 20));
    FAILS(HOLDBACK_ERROR_INVALID, "cannot shrink", holdback_cache_grow_journal(cache, 8 << 20));
    holdback_stats_t stats = stats_of(cache);
    CHECK(stats.journal_bytes == 64 << 20 && !stats.journal_full && stats.time_until_full_ms == UINT64_MAX);
    finish(cache);
}
