// A durable key-value server on one thread, which never waits for the journal or the store.
//
// cc epoll_server.c $(pkg-config --cflags --libs holdback)
// ./a.out server.sock &
// printf 'set cart:7 3 apples\nget cart:7\n' | nc -NU server.sock
#define _GNU_SOURCE
#include <errno.h>
#include <holdback.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define CLIENTS 1024
#define LINE_BYTES 1024

// A client has one call under way at most, so its replies keep their order. Its index is its socket.
static struct client {
    bool is_open, is_waiting;
    size_t filled;
    char input[LINE_BYTES];
} clients[CLIENTS];

static holdback_completions_t *completions;
static int epoll;

static void check(holdback_status_t status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", holdback_error_message());
        exit(1);
    }
}

static int must(int result, const char *what) {
    if (result < 0) {
        perror(what);
        exit(1);
    }
    return result;
}

static void watch(int fd) {
    struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.fd = fd};
    must(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
}

static void hang_up(int fd) {
    clients[fd] = (struct client){0};
    close(fd);
}

// For brevity, a client that does not read its replies is dropped.
static void reply(int fd, const char *word, const void *data, size_t len) {
    struct iovec parts[] = {{(void *)word, strlen(word)}, {(void *)data, len}, {"\n", 1}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 3};
    if (sendmsg(fd, &message, MSG_NOSIGNAL) != (ssize_t)(strlen(word) + len + 1))
        hang_up(fd);
}

static void reply_error(int fd, holdback_status_t status) {
    const char *name = holdback_status_name(status);
    reply(fd, "ERROR ", name, strlen(name));
}

static holdback_status_t submit(int fd, const char *line, size_t len) {
    const char *key = line + 4, *end = line + len, *space;
    if (len > 4 && memcmp(line, "get ", 4) == 0)
        return holdback_completions_fetch(completions, key, end - key, fd);
    if (len > 4 && memcmp(line, "set ", 4) == 0 && (space = memchr(key, ' ', end - key))) {
        holdback_write_t write = {.size = sizeof write, .kind = HOLDBACK_WRITE_PUT, .key = key,
                                  .key_len = space - key, .value = space + 1, .value_len = end - space - 1};
        return holdback_completions_submit(completions, &write, fd, NULL);
    }
    return HOLDBACK_ERROR_INVALID;
}

// Goes on with a client until it waits for the cache or for input.
static void serve(int fd) {
    struct client *client = &clients[fd];
    while (client->is_open && !client->is_waiting) {
        char *end = memchr(client->input, '\n', client->filled);
        if (end) {
            holdback_status_t status = submit(fd, client->input, end - client->input);
            client->filled -= end + 1 - client->input;
            memmove(client->input, end + 1, client->filled);
            client->is_waiting = status == HOLDBACK_OK;
            if (!client->is_waiting)
                reply_error(fd, status);
            continue;
        }
        ssize_t count = read(fd, client->input + client->filled, LINE_BYTES - client->filled);
        if (count > 0)
            client->filled += count;
        else if (count < 0 && errno == EAGAIN)
            return;
        else
            hang_up(fd); // it has left, or its line is too long
    }
}

static void collect(void) {
    holdback_completion_t done = {.size = sizeof done};
    while (holdback_completions_next(completions, &done) == HOLDBACK_OK) {
        int fd = (int)done.tag;
        clients[fd].is_waiting = false;
        if (done.status < 0)
            reply_error(fd, done.status);
        else if (done.value.data)
            reply(fd, "VALUE ", done.value.data, done.value.len);
        else
            reply(fd, done.status == HOLDBACK_OK ? "STORED" : "NOT_FOUND", "", 0);
        holdback_value_release(&done.value);
        serve(fd);
    }
}

static void accept_all(int listener) {
    for (int fd; (fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0;) {
        if (fd >= CLIENTS) {
            close(fd);
            continue;
        }
        clients[fd].is_open = true;
        watch(fd);
    }
}

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (argc != 2 || strlen(argv[1]) >= sizeof address.sun_path) {
        fprintf(stderr, "usage: %s SOCKET\n", argv[0]);
        return 2;
    }
    strcpy(address.sun_path, argv[1]);

    // Before the cache starts its threads, which inherit the mask.
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGTERM);
    sigprocmask(SIG_BLOCK, &stops, NULL);

    holdback_store_t *store;
    holdback_builder_t *builder;
    holdback_cache_t *cache;
    int ended;
    check(holdback_store_open("sqlite:server.db", NULL, &store));
    check(holdback_builder_new("server.journal", &builder));
    check(holdback_builder_set_journal_size(builder, 16 << 20));
    check(holdback_builder_open(builder, store, &cache));
    check(holdback_completions_new(cache, CLIENTS, &completions));
    check(holdback_completions_fd(completions, &ended));

    int signals = must(signalfd(-1, &stops, 0), "signalfd");
    int listener = must(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0), "socket");
    must(bind(listener, (struct sockaddr *)&address, sizeof address), argv[1]);
    must(listen(listener, SOMAXCONN), "listen");
    epoll = must(epoll_create1(0), "epoll_create1");
    watch(signals);
    watch(listener);
    watch(ended);
    puts("listening");
    fflush(stdout);

    for (bool is_running = true; is_running;) {
        struct epoll_event events[64];
        int count = epoll_wait(epoll, events, 64, -1);
        for (int i = 0; i < count; i++) {
            int fd = events[i].data.fd;
            if (fd == signals)
                is_running = false;
            else if (fd == listener)
                accept_all(listener);
            else if (fd == ended)
                collect();
            else
                serve(fd);
        }
    }

    unlink(address.sun_path);
    holdback_completions_free(completions);
    check(holdback_cache_close(cache, 10000, NULL));
    holdback_cache_free(cache);
}
