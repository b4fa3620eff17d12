// A store of your own: a table in memory, behind one lock. It needs only `load` and `apply`.
//
// cc -pthread custom_store.c $(pkg-config --cflags --libs holdback)
#include <holdback.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BUCKETS 1024

struct row {
    struct row *next;
    size_t key_len, value_len;
    uint64_t expires_at;
    uint32_t flags;
    char bytes[]; // the key, and then the value
};

struct table {
    pthread_mutex_t lock;
    struct row *buckets[BUCKETS];
};

// The link that points to the key's row, or the NULL at the end of its bucket.
static struct row **find(struct table *table, const void *key, size_t len) {
    size_t hash = 0;
    for (size_t i = 0; i < len; i++)
        hash = hash * 31 + ((const unsigned char *)key)[i];
    struct row **link = &table->buckets[hash % BUCKETS];
    while (*link && ((*link)->key_len != len || memcmp((*link)->bytes, key, len) != 0))
        link = &(*link)->next;
    return link;
}

static void unlink_row(struct row **link) {
    struct row *row = *link;
    if (row) {
        *link = row->next;
        free(row);
    }
}

static void clear(void *context) {
    struct table *table = context;
    for (size_t i = 0; i < BUCKETS; i++)
        while (table->buckets[i])
            unlink_row(&table->buckets[i]);
}

static holdback_status_t put(struct table *table, const holdback_change_t *change) {
    struct row *row = malloc(sizeof *row + change->key_len + change->value_len);
    if (!row) // Earlier changes of the batch have been made, so this is not merely transient.
        return holdback_error_set(HOLDBACK_ERROR_STORE_AMBIGUOUS, "out of memory");
    struct row **link = find(table, change->key, change->key_len);
    unlink_row(link);
    *row = (struct row){*link, change->key_len, change->value_len, change->expires_at, change->flags};
    memcpy(row->bytes, change->key, change->key_len);
    memcpy(row->bytes + change->key_len, change->value, change->value_len);
    *link = row;
    return HOLDBACK_OK;
}

static holdback_status_t load(void *context, const void *key, size_t key_len, holdback_value_t *value) {
    struct table *table = context;
    holdback_status_t status = HOLDBACK_NOT_FOUND;
    pthread_mutex_lock(&table->lock);
    const struct row *row = *find(table, key, key_len);
    if (row) {
        status = holdback_value_init(value, row->bytes + row->key_len, row->value_len);
        value->flags = row->flags;
        value->expires_at = row->expires_at;
    }
    pthread_mutex_unlock(&table->lock);
    return status;
}

// A real store returns from here only once the changes are durable.
static holdback_status_t apply(void *context, holdback_batch_t *batch) {
    struct table *table = context;
    const holdback_change_t *change;
    holdback_status_t status = HOLDBACK_OK;
    pthread_mutex_lock(&table->lock);
    while (status == HOLDBACK_OK && (status = holdback_batch_next_change(batch, &change)) == HOLDBACK_OK) {
        if (change->kind == HOLDBACK_CHANGE_PUT)
            status = put(table, change);
        else if (change->kind == HOLDBACK_CHANGE_DELETE)
            unlink_row(find(table, change->key, change->key_len));
        else if (change->kind == HOLDBACK_CHANGE_CLEAR)
            clear(table);
        else
            status = holdback_error_set(HOLDBACK_ERROR_STORE_REJECTED, "it takes only keys and values");
    }
    pthread_mutex_unlock(&table->lock);
    return status == HOLDBACK_EMPTY ? HOLDBACK_OK : status;
}

static void check(holdback_status_t status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", holdback_error_message());
        exit(1);
    }
}

int main(void) {
    static struct table table = {.lock = PTHREAD_MUTEX_INITIALIZER};
    holdback_store_callbacks_t callbacks = {
        .size = sizeof callbacks, .context = &table, .load = load, .apply = apply, .destroy = clear};
    holdback_store_t *store;
    check(holdback_store_new(&callbacks, &store));
    check(holdback_store_run_conformance(store)); // for your tests: it clears the store

    holdback_builder_t *builder;
    holdback_cache_t *cache;
    check(holdback_builder_new("table.journal", &builder));
    check(holdback_builder_set_journal_size(builder, 8 << 20));
    check(holdback_builder_open(builder, store, &cache));

    for (int i = 0; i < 3; i++)
        check(holdback_cache_merge(cache, "visits", 6, HOLDBACK_SIZED(holdback_merge_t, .name = "add", .amount = 1)));
    check(holdback_cache_close(cache, 10000, NULL));

    const struct row *row = *find(&table, "visits", 6);
    if (row)
        printf("the store has %.*s visits\n", (int)row->value_len, row->bytes + row->key_len);
    holdback_cache_free(cache);
}
