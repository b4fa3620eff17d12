// An NBD server as a backing.
#ifndef REMOTE_H
#define REMOTE_H

#include <holdback.h>
#include <stdatomic.h>

// It connects when it is first used, and again after an outage. `uri` must outlive the backing. So must
// `can_free`, if it is given, which then tells whether the server frees the space that it zeroes.
holdback_status_t remote_open(const char *uri, unsigned timeout_ms, atomic_bool *can_free, holdback_backing_t **backing);

#endif
