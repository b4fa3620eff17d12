// What programs that are already built rely on. A size may grow only for a sized or a lent struct.
#include "check.h"

#define ENDS_WITH(type, field, bytes) \
    _Static_assert(offsetof(type, field) + sizeof(((type *)0)->field) == (bytes), #type " has changed")
#define FIXED(type, bytes) _Static_assert(sizeof(type) == (bytes), #type " has changed")

FIXED(holdback_bytes_t, 16);
FIXED(holdback_value_t, 96);
FIXED(holdback_param_t, 40);
FIXED(holdback_run_t, 24);
FIXED(holdback_histogram_t, 1064);

ENDS_WITH(holdback_store_options_t, pool_size, 72);
ENDS_WITH(holdback_store_callbacks_t, destroy, 96);
ENDS_WITH(holdback_change_t, left_in_chunk, 88);
ENDS_WITH(holdback_mark_move_t, to, 32);
ENDS_WITH(holdback_operator_t, destroy, 48);
ENDS_WITH(holdback_merge_t, amount, 40);
ENDS_WITH(holdback_write_t, or_insert, 112);
ENDS_WITH(holdback_outcome_t, value, 120);
ENDS_WITH(holdback_completion_t, value, 136);
ENDS_WITH(holdback_closed_t, cause, 536);
ENDS_WITH(holdback_dead_letter_t, reason, 72);
ENDS_WITH(holdback_damage_t, cause, 40);
ENDS_WITH(holdback_report_t, interrupted_move_from, 160);
ENDS_WITH(holdback_stats_t, commit_latency, 1768);
ENDS_WITH(holdback_backing_callbacks_t, destroy, 136);
ENDS_WITH(holdback_replayed_t, through, 24);
