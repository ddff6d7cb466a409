"""The tiled filter's numerics on one window: a multifrontal factorisation and its selected inverse.

Matrices are column-major. A family's covariance is its lower triangle, packed row by row, with the collar
before the tile. A window may keep knots, which stand last in its root and are given, not eliminated. The factor of a front is a panel: L₁₁⁻¹ above L₂₁, so that all later work is a product.
"""

import numpy as np

from libc.math cimport NAN, isnan, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

include "fronts.pxi"
include "families.pxi"
include "forecasts.pxi"

cdef int FEW_SENSORS = 400  # in a window; with more, two further factorisations are the cheaper way


class SingularFamily(Exception):
    """Carries the local number of the tile."""


class SingularWindow(Exception):
    """Carries the local number of a state in the front that failed."""


cdef class Window:
    """The symbolic plan of one window, in the rank's local numbers. Each `*_starts` has an entry a front."""

    cdef readonly int fronts, first_tile, last_tile
    cdef readonly idx panel_size, stack_size, gram_size, slot_count, largest, path_size
    cdef const int[::1] starts, states, pivots, child_starts, children, tile_starts, tiles
    cdef const int[::1] sensor_starts, sensors, sensor_kinds, inverted
    cdef const int64_t[::1] panel_starts, gram_starts, slot_starts

    def __init__(self, starts, states, pivots, parent, tiles, tile_fronts, gram_sizes, sensors, sensor_fronts,
                 sensor_kinds, first_tile, last_tile):
        """Tiles from `first_tile` up to `last_tile` are the patch's own."""
        def by_front(fronts):
            order = np.argsort(fronts, kind="stable")
            return np.searchsorted(fronts[order], np.arange(len(pivots) + 1)).astype(np.intc), order

        def ends(sizes):
            return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)

        sizes = np.diff(starts).astype(np.int64)
        self.fronts, self.first_tile, self.last_tile = len(pivots), first_tile, last_tile
        self.starts, self.states, self.pivots = (np.asarray(a, np.intc) for a in (starts, states, pivots))
        self.child_starts, order = by_front(parent)
        self.children = order.astype(np.intc)
        self.sensor_starts, order = by_front(sensor_fronts)
        self.sensors, self.sensor_kinds = sensors[order].astype(np.intc), sensor_kinds[order].astype(np.intc)
        self.tile_starts, order = by_front(tile_fronts)
        self.tiles = tiles[order].astype(np.intc)
        held = gram_sizes[order].astype(np.int64)
        self.gram_starts, self.slot_starts, self.panel_starts = ends(held**2), ends(held + 1), ends(sizes * pivots)

        inverted, depth = np.zeros(self.fronts, np.intc), np.column_stack([sizes**2, sizes])
        inverted[tile_fronts[(tiles >= first_tile) & (tiles < last_tile)]] = 1
        for front in range(self.fronts - 1):
            inverted[parent[front]] |= inverted[front]
        for front in range(self.fronts - 2, -1, -1):
            depth[front] += depth[parent[front]]
        self.inverted, self.largest = inverted, sizes.max()
        self.stack_size, self.path_size = depth.max(axis=0)
        self.panel_size, self.gram_size, self.slot_count = sizes @ pivots, (held**2).sum(), (held + 1).sum()


cdef class Engine(FamilyModel):
    """Works windows by their fronts, in scratch space that they share."""

    cdef const int[::1] E_starts, E_columns
    cdef const double[::1] E_values
    cdef double[::1] panels, stack, grams, scratch, vector, rhs
    cdef int[::1] slots, gram_slots, kept
    cdef double[::1] responses, residual
    cdef int[::1] column_kinds
    cdef int[3] reporting
    cdef int columns
    cdef bint of_E_x
    cdef object extra, room
    cdef readonly double nugget  # the largest used so far

    def __init__(self, subsystem, packed_starts):
        super().__init__(subsystem, packed_starts)
        self.rhs, self.room = np.zeros(len(subsystem.local_nodes) + 1), (0,) * 5
        self.residual, self.column_kinds = np.empty(2 * FEW_SENSORS**2), np.empty(FEW_SENSORS, np.intc)

    def use_load(self, E):
        """With E, the prior is that of E x."""
        self.of_E_x = E is not None
        if self.of_E_x:
            self.E_starts, self.E_columns = indices(E)
            self.E_values = E.data

    cdef make_room(self, Window window):
        needed = window.largest, window.stack_size, window.gram_size, window.slot_count, window.path_size
        if all([size < room for size, room in zip(needed, self.room)]):
            return
        self.room = [max(size + 1, room) for size, room in zip(needed, self.room)]
        largest, stack, grams, slots, path = self.room
        self.stack, self.grams, self.gram_slots = np.empty(stack), np.empty(grams), np.empty(slots, np.intc)
        self.scratch, self.vector = np.empty(2 * largest * (largest + STRIP)), np.empty(largest)
        self.slots, self.kept = np.empty(largest + 1, np.intc), np.empty(largest + 1, np.intc)
        self.responses = np.empty(path * FEW_SENSORS)

    def assimilate(self, Window window, double[::1] panels):
        """Factors the window, and writes its own families' posterior and forecast.

        Returns the rise in log det Z when its own sensors join those of earlier patches.
        """
        cdef int root = window.fronts - 1
        cdef double rise, whole
        whole = self.factorise(window, panels)
        rise = self.rise_in_sensor_space(window)
        if isnan(rise):
            rise = self.factor(window, root, &self.stack[0], OWN, False) if self.reporting[<int>LATER] else whole
            rise -= self.factor(window, root, &self.stack[0], EARLIER, False)
        self.invert(window, root, &self.stack[0])
        return rise

    def factorise(self, Window window, double[::1] panels, extra=None):
        """Returns log det Z. `extra` is called with each front's tiles, states and array, to which it may add."""
        self.make_room(window)
        self.panels, self.extra = panels, extra
        try:
            for front in range(window.fronts):
                self.project(window, front)
            return self.factor(window, window.fronts - 1, &self.stack[0], LATER, True)
        finally:
            self.extra = None

    def emit(self, Window window, const double[:, ::1] knots=None):
        """Right after `factorise`, writes the window's own families' posterior and forecast."""
        cdef int root = window.fronts - 1
        cdef idx size = window.starts[root + 1] - window.starts[root], p = window.pivots[root], j
        for j in range(size - p):
            memcpy(&self.stack[(p + j) * size + p], &knots[j, 0], (size - p) * sizeof(double))
        self.invert(window, root, &self.stack[0])

    def load_readings(self, Window window, const double[:, ::1] innovations, double[:, ::1] x):
        """x ← Hᵀ e on the window, from its sensors. x has a row for each local state."""
        cdef idx i, j, e, sensor
        for i in range(window.states.shape[0]):
            for j in range(x.shape[1]):
                x[window.states[i], j] = 0
        for i in range(window.sensors.shape[0]):
            sensor = window.sensors[i]
            for e in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                for j in range(x.shape[1]):
                    x[self.H_columns[e], j] += self.H_values[e] * innovations[sensor, j]

    def substitute(self, Window window, double[::1] panels, double[:, ::1] x, bint upwards):
        """Half of a solve, in place. Upwards, it leaves the knots' right side in their rows; downwards, it reads
        their solution there."""
        cdef idx i, j, columns = x.shape[1]
        cdef int turn, front, p, size
        cdef const int* states
        cdef double[:, ::1] part = np.empty((window.largest, columns))
        for turn in range(window.fronts):
            front = turn if upwards else window.fronts - 1 - turn
            size, p = window.starts[front + 1] - window.starts[front], window.pivots[front]
            if not p:
                continue
            states = &window.states[window.starts[front]]
            for i in range(size):
                for j in range(columns):
                    part[i, j] = x[states[i], j]
            if upwards:
                substitute_up(&panels[window.panel_starts[front]], p, size - p, 1, &part[0, 0], columns)
            else:
                substitute_down(&panels[window.panel_starts[front]], p, size - p, &part[0, 0], columns)
            for i in range(size):
                for j in range(columns):
                    x[states[i], j] = part[i, j]

    def solve(self, Window window, double[::1] panels, innovation, double[::1] misfit, const double[::1] knots=None):
        """Solves Z δ = Hᵀ e on the window. Returns δ in an array over all local states that the next call reuses,
        and writes e − H δ for the patch's own sensors. `knots` is their δ."""
        cdef idx i, e, sensor, root = window.fronts - 1, first_knot = window.starts[root] + window.pivots[root]
        cdef const double[::1] residual = innovation
        x = self.rhs.base[:, None]
        self.load_readings(window, innovation.reshape(-1, 1), x)
        self.substitute(window, panels, x, True)
        for i in range(first_knot, window.starts[root + 1]):
            self.rhs[window.states[i]] = knots[i - first_knot]
        self.substitute(window, panels, x, False)
        for i in range(window.sensors.shape[0]):
            if window.sensor_kinds[i] == OWN:
                sensor = window.sensors[i]
                misfit[sensor] = residual[sensor]
                for e in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                    misfit[sensor] -= self.H_values[e] * self.rhs[self.H_columns[e]]
        return self.rhs.base

    cdef int enter(self, Window window, int front) noexcept:
        """Points `slot_of` at this front, and returns its size."""
        cdef int i, first = window.starts[front], size = window.starts[front + 1] - first
        for i in range(size):
            self.slot_of[window.states[first + i]] = i
        return size

    cdef int boundary_slots(self, Window window, int child) noexcept:
        """Fills `slots` with the places of a child's boundary in the entered front, and returns their number."""
        cdef int i, first = window.starts[child] + window.pivots[child], count = window.starts[child + 1] - first
        for i in range(count):
            self.slots[i] = self.slot_of[window.states[first + i]]
        return count

    cdef inline int slot_in(self, Window window, int front, int state) noexcept:
        """A state's place in the entered front, or -1."""
        cdef int at = window.starts[front] + self.slot_of[state] if state >= 0 else -1
        return self.slot_of[state] if 0 <= at < window.starts[front + 1] and window.states[at] == state else -1

    cdef int project(self, Window window, int front) except -1:
        """Wᵀ W for each tile of this front, from its family without the states outside the window.

        For a prior of E x, W E takes the place of W.
        """
        cdef int size = self.enter(window, front), entry, tile, i, j, e, n, collar, rows, state, slot, count, turn
        cdef int* slots
        cdef const int* family
        cdef double* W = &self.scratch[0] + <idx>size * size
        cdef double* source
        cdef double* target
        cdef double weight, nugget
        for entry in range(window.tile_starts[front], window.tile_starts[front + 1]):
            tile, n, rows, count = window.tiles[entry], 0, 0, 0
            family, slots = &self.members[self.family_starts[tile]], &self.gram_slots[window.slot_starts[entry]]
            collar = self.family_starts[tile + 1] - self.family_starts[tile] - self.tile_sizes[tile]
            for i in range(collar + self.tile_sizes[tile]):
                if self.slot_in(window, front, family[i]) >= 0:
                    self.kept[n] = i
                    n += 1
                    rows += i >= collar
            nugget = family_root(&self.prior[self.packed_starts[tile]], &self.kept[0], n, &self.scratch[0],
                                 &self.vector[0])
            if nugget < 0:
                raise SingularFamily(tile)
            self.nugget = max(self.nugget, nugget)
            # W's columns go in the front's order, so that its Gram matrix adds triangle to triangle.
            # The first turn finds the slots that have a column, and the second fills the columns.
            memset(&self.slots[0], -1, size * sizeof(int))
            for turn in range(2):
                for j in range(n):
                    state = family[self.kept[j]]
                    for e in range(self.E_starts[state] if self.of_E_x else 0, self.E_starts[state + 1] if self.of_E_x else 1):
                        slot = self.slot_in(window, front, self.E_columns[e] if self.of_E_x else state)
                        if slot >= 0 and turn == 0:
                            self.slots[slot] = 0
                        elif slot >= 0:
                            weight = self.E_values[e] if self.of_E_x else 1
                            source, target = &self.scratch[<idx>j * n + n - rows], W + <idx>self.slots[slot] * rows
                            for i in range(max(j - n + rows, 0), rows):
                                target[i] += weight * source[i]
                if turn == 0:
                    for slot in range(size):
                        if self.slots[slot] == 0:
                            self.slots[slot], slots[count + 1] = count, slot
                            count += 1
                    memset(W, 0, <idx>count * rows * sizeof(double))
            slots[0] = count
            syrk(b"T", count, rows, 1, W, rows, 0, &self.grams[window.gram_starts[entry]], count)
        return 0

    cdef double factor(self, Window window, int front, double* A, int last_kind, bint keep) except? -1:
        """Eliminates a subtree with the sensors up to a kind, and returns the sum of its log pivots."""
        cdef int size = window.starts[front + 1] - window.starts[front], p = window.pivots[front]
        cdef int entry, child, count, sensor, a, b, row, column
        cdef idx i, child_size
        cdef double total = 0
        cdef double* below = A + <idx>size * size
        cdef int* slots
        for i in range(size):
            memset(A + i * (size + 1), 0, (size - i) * sizeof(double))
        for entry in range(window.child_starts[front], window.child_starts[front + 1]):
            child = window.children[entry]
            total += self.factor(window, child, below, last_kind, keep)
            self.enter(window, front)
            count, child_size = self.boundary_slots(window, child), window.starts[child + 1] - window.starts[child]
            extend_add(below + window.pivots[child] * (child_size + 1), child_size, count, &self.slots[0], A, size)
        self.enter(window, front)
        for entry in range(window.tile_starts[front], window.tile_starts[front + 1]):
            slots = &self.gram_slots[window.slot_starts[entry]]
            extend_add(&self.grams[window.gram_starts[entry]], slots[0], slots[0], slots + 1, A, size)
        for entry in range(window.sensor_starts[front], window.sensor_starts[front + 1]):
            sensor = window.sensors[entry]
            for a in range(self.H_starts[sensor], self.H_starts[sensor + 1] if window.sensor_kinds[entry] <= last_kind else 0):
                for b in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                    row, column = self.slot_of[self.H_columns[a]], self.slot_of[self.H_columns[b]]
                    if row >= column:
                        A[<idx>column * size + row] += self.H_values[a] * self.H_values[b]
        if self.extra is not None and size:
            self.extra(window.tiles[window.tile_starts[front] : window.tile_starts[front + 1]],
                       window.states[window.starts[front] : window.starts[front + 1]], <double[:size, :size]>A)
        for i in range(p):
            self.vector[i] = A[i * (size + 1)]
        if not eliminate(A, size, p, size - p):
            raise SingularWindow(window.states[window.starts[front]])
        for i in range(p):
            if self.vector[i] * A[i * (size + 1)] ** 2 > PIVOT_LIMIT:
                raise SingularWindow(window.states[window.starts[front] + i])
            total -= 2 * log(A[i * (size + 1)])
        if keep and p:
            memcpy(&self.panels[window.panel_starts[front]], A, <idx>size * p * sizeof(double))
        return total

    cdef double rise_in_sensor_space(self, Window window) noexcept:
        """The same rise from the factor at hand; NaN if the sensors are too many, or too sharp for it.

        Over the own and later sensors, I − H Z⁻¹ Hᵀ is the inverse of their covariance given the earlier ones.
        """
        cdef int i, j, sensor, later, count
        cdef int[3] place
        cdef double rise = 0, root
        self.reporting[:] = [0, 0, 0]
        for i in range(window.sensors.shape[0]):
            sensor = window.sensors[i]
            self.reporting[window.sensor_kinds[i]] += self.reports(sensor)
        later, count = self.reporting[<int>LATER], self.reporting[<int>LATER] + self.reporting[<int>OWN]
        if count == later:
            return 0
        if count > FEW_SENSORS:
            return NAN
        cdef double* C = &self.residual[0]
        cdef double* ordered = C + count * count
        memset(C, 0, count * count * sizeof(double))
        self.columns = 0
        self.respond(window, window.fronts - 1, &self.responses[0], C, count)
        place[:] = [0, later, 0]
        for i in range(count):  # the later sensors go first, to be eliminated
            j = self.column_kinds[i]
            self.column_kinds[i] = place[j]
            place[j] += 1
        for j in range(count):
            for i in range(j, count):
                ordered[self.column_kinds[j] * count + self.column_kinds[i]] = (i == j) - C[j * count + i]
                ordered[self.column_kinds[i] * count + self.column_kinds[j]] = (i == j) - C[j * count + i]
        if not inverse_root(ordered, count, count):
            return NAN
        for i in range(count):
            root = ordered[i * (count + 1)]
            if root > 100:  # the subtraction from I has cost four digits
                return NAN
            rise += 2 * log(root) * (i >= later)
        return rise

    cdef int respond(self, Window window, int front, double* R, double* C, int ld) noexcept:
        """Solves L R = Hᵀ on a subtree and adds Rᵀ R to C. Only the subtree's own sensors give columns;
        returns their number."""
        cdef int size = window.starts[front + 1] - window.starts[front], p = window.pivots[front]
        cdef int first = self.columns, entry, child, child_size, count, width, sensor, i, j
        cdef double* below = R + <idx>size * ld
        cdef double* column
        for entry in range(window.child_starts[front], window.child_starts[front + 1]):
            child = window.children[entry]
            width = self.respond(window, child, below, C, ld)
            self.enter(window, front)
            count, child_size = self.boundary_slots(window, child), window.starts[child + 1] - window.starts[child]
            for j in range(width):
                column = R + <idx>(self.columns - width + j - first) * size
                memset(column, 0, size * sizeof(double))
                for i in range(count):
                    column[self.slots[i]] = below[<idx>j * child_size + window.pivots[child] + i]
        self.enter(window, front)
        for entry in range(window.sensor_starts[front], window.sensor_starts[front + 1]):
            sensor = window.sensors[entry]
            if window.sensor_kinds[entry] != EARLIER and self.reports(sensor):
                column = R + <idx>(self.columns - first) * size
                memset(column, 0, size * sizeof(double))
                for i in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                    column[self.slot_of[self.H_columns[i]]] = self.H_values[i]
                self.column_kinds[self.columns] = window.sensor_kinds[entry]
                self.columns += 1
        width = self.columns - first
        if p:
            column = &self.panels[window.panel_starts[front]]
            trmm(b"L", b"N", p, width, 1, column, size, R, size)
            gemm(b"N", b"N", size - p, width, p, -1, column + p, size, R, size, 1, R + p, size)
            syrk(b"T", width, p, 1, R, size, 1, C + first * (ld + 1), ld)
        return width

    cdef void invert(self, Window window, int front, double* S) noexcept:
        """Takahashi's recursion in blocks. The caller has put the boundary's covariance in place."""
        cdef int size = window.starts[front + 1] - window.starts[front], p = window.pivots[front], b = size - p
        cdef int entry, child, count
        cdef idx j, child_size
        cdef double* X = &self.scratch[0]
        cdef double* below = S + <idx>size * size
        cdef double* panel
        if p:
            # With X = [L₁₁⁻¹; L₂₁ L₁₁⁻¹]: S₂₁ = −S₂₂ X₂ and S₁₁ = X₁ᵀ X₁ − X₂ᵀ S₂₁.
            panel = &self.panels[window.panel_starts[front]]
            memcpy(X, panel, <idx>size * p * sizeof(double))
            for j in range(p):
                memset(X + j * size, 0, j * sizeof(double))
            trmm(b"R", b"N", b, p, 1, panel, size, X + p, size)
            gemm(b"N", b"N", b, p, b, -1, S + p * (<idx>size + 1), size, X + p, size, 0, S + p, size)
            syrk(b"T", p, p, 1, X, size, 0, S, size)
            if b:
                gemm(b"T", b"N", p, p, b, -1, X + p, size, S + p, size, 1, S, size)
            mirror(S, size, size, p)
        self.enter(window, front)
        for entry in range(window.tile_starts[front], window.tile_starts[front + 1]):
            if window.first_tile <= window.tiles[entry] < window.last_tile:
                self.predict(window.tiles[entry], S, size, X)
        for entry in range(window.child_starts[front], window.child_starts[front + 1]):
            child = window.children[entry]
            if window.inverted[child]:
                self.enter(window, front)
                count, child_size = self.boundary_slots(window, child), window.starts[child + 1] - window.starts[child]
                extract(S, size, &self.slots[0], count, below + window.pivots[child] * (child_size + 1), child_size)
                self.invert(window, child, below)
