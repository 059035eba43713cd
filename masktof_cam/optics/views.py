"""The 9 x 9 views into which a mask divides the lens."""

import numpy as np

VIEWS_PER_SIDE = 9
VIEW_COUNT = VIEWS_PER_SIDE**2
CENTRE_VIEW = VIEW_COUNT // 2
#: (row, column) of each view relative to the centre one.
VIEW_OFFSETS = np.stack(np.divmod(np.arange(VIEW_COUNT), VIEWS_PER_SIDE), axis=1) - 4
