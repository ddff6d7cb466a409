# What the two ways of working a window share: the step's model, and the forecast of a family.


cdef class FamilyModel:
    """A rank's families and model, in its local numbers."""

    cdef const int64_t[::1] family_starts, packed_starts, Q_starts, first_knots, knot_starts
    cdef const int[::1] members, tile_sizes, F_starts, F_columns, H_starts, H_columns, knot_columns
    cdef const double[::1] knot_values, F_values, H_values, Q, prior
    cdef double[::1] posterior, forecast, family_values
    cdef idx first_forecast, largest_family
    #: where each node stands in the matrix at hand
    cdef int[::1] slot_of
    cdef int[::1] member_slots, family_rows, family_slots

    def __init__(self, subsystem, packed_starts):
        self.family_starts, self.packed_starts = subsystem.family_starts, packed_starts
        self.members, self.tile_sizes = subsystem.family_members, subsystem.tile_sizes.astype(np.intc)
        self.first_knots = np.concatenate([[0], np.cumsum(subsystem.knot_counts)]).astype(np.int64)
        self.largest_family = subsystem.family_sizes.max(initial=0)
        self.slot_of = np.zeros(len(subsystem.local_nodes) + 1, np.intc)
        self.member_slots, self.family_rows = (np.empty(self.largest_family + 1, np.intc) for _ in range(2))
        self.family_slots, self.family_values = np.empty(1, np.intc), np.empty(1)

    def use_model(self, F, Q, H, Q_starts=None):
        """H is whitened, and has empty rows for sensors without a value."""
        self.F_starts, self.F_columns = indices(F)
        self.H_starts, self.H_columns = indices(H)
        self.F_values, self.H_values, self.Q = F.data, H.data, Q
        self.Q_starts = self.packed_starts if Q_starts is None else Q_starts
        self.make_room_for(F)

    def use_knots(self, rows):
        """A row for each knot of each owned family, which forecasts it there; where that is empty, its row of F does."""
        self.knot_starts, self.knot_columns = np.asarray(rows.indptr, np.int64), np.asarray(rows.indices, np.intc)
        self.knot_values = rows.data
        self.make_room_for(rows)

    def use_covariances(self, prior, posterior, forecast, first_forecast=0):
        """`forecast` may be a part of a packed array, from this entry on."""
        self.prior, self.posterior, self.forecast, self.first_forecast = prior, posterior, forecast, first_forecast

    cdef make_room_for(self, rows):
        entries = self.largest_family * int(np.diff(rows.indptr).max(initial=0))
        if entries > self.family_slots.shape[0]:
            self.family_slots, self.family_values = np.empty(entries, np.intc), np.empty(entries)

    cdef inline int family_size(self, int tile) noexcept:
        return self.family_starts[tile + 1] - self.family_starts[tile]

    cdef inline bint reports(self, int sensor) noexcept:
        return self.H_starts[sensor + 1] > self.H_starts[sensor]

    cdef idx list_forecasts(self, int tile) noexcept:
        """Lays out the rows that forecast a family, with nodes in place of slots. Returns their entries' count."""
        cdef idx n = self.family_size(tile), r, e, knot, count = 0
        cdef int state
        for r in range(n):
            self.family_rows[r], knot = count, self.first_knots[tile] + r
            if knot < self.first_knots[tile + 1] and self.knot_starts[knot] < self.knot_starts[knot + 1]:
                for e in range(self.knot_starts[knot], self.knot_starts[knot + 1]):
                    self.family_slots[count], self.family_values[count] = self.knot_columns[e], self.knot_values[e]
                    count += 1
                continue
            state = self.members[self.family_starts[tile] + r]
            for e in range(self.F_starts[state], self.F_starts[state + 1]):
                self.family_slots[count], self.family_values[count] = self.F_columns[e], self.F_values[e]
                count += 1
        self.family_rows[n] = count
        return count

    cdef void predict(self, int tile, const double* S, idx size, double* scratch) noexcept:
        """Writes a family's posterior and forecast, from both triangles of S."""
        cdef idx n = self.family_size(tile), first = self.packed_starts[tile], r, c, e
        cdef double* out = &self.posterior[first]
        cdef int* slots = &self.member_slots[0]
        for r in range(n):
            slots[r] = self.slot_of[self.members[self.family_starts[tile] + r]]
            for c in range(r + 1):
                out[c] = S[slots[r] * size + slots[c]]
            out += r + 1
        for e in range(self.list_forecasts(tile)):
            self.family_slots[e] = self.slot_of[self.family_slots[e]]
        predict_family(S, size, n, &self.family_rows[0], &self.family_slots[0], &self.family_values[0],
                       &self.Q[self.Q_starts[tile]], &self.forecast[first - self.first_forecast], scratch)


cdef enum:  # whose sensors they are, in the order of the likelihood's chain rule
    EARLIER, OWN, LATER


cdef tuple indices(matrix):
    return np.asarray(matrix.indptr, np.intc), np.asarray(matrix.indices, np.intc)
