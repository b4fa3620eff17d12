// cc start.c $(pkg-config --cflags --libs holdback)
#include <holdback.h>
#include <stdio.h>
#include <stdlib.h>

static void check(holdback_status_t status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", holdback_error_message());
        exit(1);
    }
}

int main(void) {
    holdback_store_t *store;
    holdback_builder_t *builder;
    holdback_cache_t *cache;
    check(holdback_store_open("sqlite:shop.db", NULL, &store));
    check(holdback_builder_new("orders.journal", &builder));
    check(holdback_builder_open(builder, store, &cache));

    check(holdback_cache_put(cache, "cart:7", 6, "3 apples", 8)); // durable on return

    holdback_value_t cart;
    check(holdback_cache_get(cache, "cart:7", 6, &cart)); // shared bytes, no copy
    printf("%.*s\n", (int)cart.len, (const char *)cart.data);
    holdback_value_release(&cart);

    check(holdback_cache_close(cache, 10000, NULL)); // delivers what is pending
    holdback_cache_free(cache);
}
