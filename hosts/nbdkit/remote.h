// An NBD server as a backing.
#ifndef REMOTE_H
#define REMOTE_H

#include <holdback.h>

// It connects when it is first used, and again after an outage. `uri` must outlive the backing.
holdback_status_t remote_open(const char *uri, unsigned timeout_ms, holdback_backing_t **backing);

#endif
