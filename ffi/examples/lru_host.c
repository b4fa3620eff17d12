// A server with worker threads and an LRU of its own. Holdback adds the journal and the drain, and keeps
// no second copy. docs/hosts.md explains the four rules that are marked here.
//
// cc -pthread lru_host.c $(pkg-config --cflags --libs holdback)
// ./a.out host.sock &
// printf 'set cart:7 3 apples\nget cart:7\n' | nc -NU host.sock
#define _GNU_SOURCE
#include <holdback.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define WORKERS 8
#define ITEMS 16
#define LINE_BYTES 256

// The one that was used last comes first. A real host has a hash table, and a lock for each bucket.
static struct item {
    char key[LINE_BYTES], value[LINE_BYTES];
} items[ITEMS];
static size_t item_count;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static holdback_cache_t *cache;
static int listener;

static void check(holdback_status_t status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", holdback_error_message());
        exit(1);
    }
}

// Takes a key's item out of the LRU, and says whether it was there. The caller has the lock.
static bool take(const char *key, struct item *taken) {
    for (size_t i = 0; i < item_count; i++)
        if (strcmp(items[i].key, key) == 0) {
            *taken = items[i];
            memmove(&items[i], &items[i + 1], (--item_count - i) * sizeof *items);
            return true;
        }
    return false;
}

// Any item may be evicted, pending or not: a miss goes to Holdback.
static void push(const struct item *item) {
    item_count += item_count < ITEMS;
    memmove(&items[1], &items[0], (item_count - 1) * sizeof *items);
    items[0] = *item;
}

// Rule 2: before anyone is told of a value, cache it if it is still the key's newest, and else drop the
// key's item. The caller has held the lock since it asked Holdback which.
static void settle(const struct item *item, bool is_newest) {
    struct item former;
    take(item->key, &former);
    if (is_newest)
        push(item);
}

static holdback_status_t set(const struct item *item) {
    // The bytes stay ours, and are copied only into the journal. Several pieces would do as well.
    holdback_bytes_t parts[] = {{item->value, strlen(item->value)}};
    holdback_write_t write = {.size = sizeof write, .key = item->key, .key_len = strlen(item->key),
                              .parts = parts, .part_count = 1};
    holdback_outcome_t outcome = {.size = sizeof outcome};
    // Rule 1: the LRU gets a value only once it is durable. No lock is held meanwhile, so writers share syncs.
    holdback_status_t status = holdback_cache_write(cache, &write, &outcome);

    bool is_newest = false;
    pthread_mutex_lock(&lock);
    if (status == HOLDBACK_OK)
        check(holdback_cache_is_newest(cache, item->key, write.key_len, outcome.sequence, &is_newest));
    settle(item, is_newest);
    pthread_mutex_unlock(&lock);
    return status;
}

static holdback_status_t get(holdback_completions_t *completions, struct item *item) {
    pthread_mutex_lock(&lock);
    bool is_hit = take(item->key, item);
    if (is_hit)
        push(item);
    pthread_mutex_unlock(&lock);
    if (is_hit)
        return HOLDBACK_OK;

    // Rule 3: every miss goes to Holdback, never to the database, which may lack pending writes.
    holdback_status_t status = holdback_completions_fetch(completions, item->key, strlen(item->key), 0);
    if (status < 0)
        return status;
    holdback_completion_t done = {.size = sizeof done};
    struct pollfd ended = {.events = POLLIN};
    check(holdback_completions_fd(completions, &ended.fd));
    while (holdback_completions_next(completions, &done) == HOLDBACK_EMPTY)
        poll(&ended, 1, -1);
    if (done.status < 0)
        return done.status;
    if (done.value.data)
        snprintf(item->value, LINE_BYTES, "%.*s", (int)done.value.len, (const char *)done.value.data);
    holdback_value_release(&done.value);

    bool is_overtaken;
    pthread_mutex_lock(&lock);
    check(holdback_completions_is_overtaken(completions, &is_overtaken));
    settle(item, done.status == HOLDBACK_OK && !is_overtaken);
    pthread_mutex_unlock(&lock);
    return done.status;
}

// Rule 4: after a start, fill the LRU from a scan, which has the pending writes too. Clients need not wait.
static holdback_status_t warm(void *count, const void *key, size_t key_len, const holdback_value_t *value,
                              const holdback_watch_t *watch) {
    struct item item;
    snprintf(item.key, LINE_BYTES, "%.*s", (int)key_len, (const char *)key);
    snprintf(item.value, LINE_BYTES, "%.*s", (int)value->len, (const char *)value->data);
    bool is_overtaken;
    pthread_mutex_lock(&lock);
    check(holdback_watch_is_overtaken(watch, &is_overtaken));
    settle(&item, !is_overtaken);
    pthread_mutex_unlock(&lock);
    return ++*(int *)count < ITEMS ? HOLDBACK_OK : HOLDBACK_EMPTY;
}

// Serves one client at a time.
static void *work(void *completions) {
    for (int fd; (fd = accept(listener, NULL, NULL)) >= 0;) {
        FILE *input = fdopen(fd, "r");
        for (char line[LINE_BYTES]; fgets(line, sizeof line, input) && strchr(line, '\n');) {
            struct item item;
            holdback_status_t status = HOLDBACK_ERROR_INVALID;
            if (sscanf(line, "set %s %[^\n]", item.key, item.value) == 2 && (status = set(&item)) == HOLDBACK_OK)
                dprintf(fd, "STORED\n");
            else if (sscanf(line, "get %s", item.key) == 1 && (status = get(completions, &item)) == HOLDBACK_OK)
                dprintf(fd, "VALUE %s\n", item.value);
            else if (status == HOLDBACK_NOT_FOUND)
                dprintf(fd, "NOT_FOUND\n");
            else
                dprintf(fd, "ERROR %s\n", holdback_status_name(status));
        }
        fclose(input);
    }
    holdback_completions_free(completions);
    return NULL;
}

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (argc != 2 || strlen(argv[1]) >= sizeof address.sun_path) {
        fprintf(stderr, "usage: %s SOCKET\n", argv[0]);
        return 2;
    }
    strcpy(address.sun_path, argv[1]);
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGTERM);
    sigprocmask(SIG_BLOCK, &stops, NULL);
    signal(SIGPIPE, SIG_IGN);

    holdback_store_t *store;
    holdback_builder_t *builder;
    check(holdback_store_open("sqlite:host.db", NULL, &store));
    check(holdback_builder_new("host.journal", &builder));
    check(holdback_builder_set_journal_size(builder, 16 << 20));
    check(holdback_builder_set_memory(builder, 0));
    check(holdback_builder_open(builder, store, &cache));

    unlink(address.sun_path); // left by a crash, since the journal's lock keeps a second server out
    listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) < 0 || listen(listener, SOMAXCONN) < 0) {
        perror(argv[1]);
        return 1;
    }
    pthread_t workers[WORKERS];
    for (int i = 0; i < WORKERS; i++) {
        holdback_completions_t *completions;
        check(holdback_completions_new(cache, 1, &completions));
        if (pthread_create(&workers[i], NULL, work, completions) != 0) {
            fprintf(stderr, "cannot start a worker\n");
            return 1;
        }
    }
    puts("listening");
    fflush(stdout);
    int warmed = 0, stop;
    if (holdback_cache_scan(cache, NULL, 0, warm, &warmed) < 0)
        fprintf(stderr, "starting cold: %s\n", holdback_error_message());

    sigwait(&stops, &stop);
    shutdown(listener, SHUT_RDWR); // each worker ends once its client has left
    for (int i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);
    unlink(address.sun_path);
    check(holdback_cache_close(cache, 10000, NULL));
    holdback_cache_free(cache);
}
