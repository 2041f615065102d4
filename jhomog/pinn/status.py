"""Why a restart stopped. It is data, so that one restart's failure is not an exception for the rest."""

import enum


class Status(enum.IntEnum):
    STEP_LIMIT = 0
    CONVERGED = 1
    STALLED = 2
    DIVERGED = 3
