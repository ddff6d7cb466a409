# The symbolic side of a sweep: which variables each turn makes, and how long they are kept.
# It is made afresh each step, for the sensors that report, which takes about a twentieth of the sweep's time.

cdef struct Variable:  # a state or a knot of the window
    int node
    int turn  # that makes it
    int last_needed, last_given  # the last turns that read its covariances, and that regress on it; or -1
    bint driven  # whether a reading depends on it
    bint wanted  # whether an owned family or its forecast reads it
    int row, force_row  # in the gains' array
    int chunk, slot  # in the covariance's array
    int stamp

cdef struct Turn:  # the knots take the first, and then each tile has one
    int tile
    #: its variables are listed after the given ones: those only driven, those driven and swept, those only swept
    int given, size, unswept, driven
    idx listed, regression
    int first_reading  # of those that read it or a later turn
    int first_chunk, chunks
    int due  # the turn after which an owned family can be forecast; or -1

cdef struct Chunk:  # of CHUNK slots, which are taken and given up together
    int number, used, last_needed, last_given, stamp


cdef class Space:
    """Scratch that grows as needed, and starts on a cache line."""

    cdef object array
    cdef char* start
    cdef idx size

    cdef void* take(self, idx size) except NULL:
        cdef char[::1] view
        if size >= self.size:
            self.array = None
            self.size = size + size // 8 + 1
            view = self.array = np.zeros(self.size + 64, np.int8)
            self.start = &view[0] + (-<size_t>&view[0] & 63)
        return self.start


cdef class Schedule(FamilyModel):
    cdef Space variable_space, turn_space, chunk_space, list_space, pair_space
    cdef int[::1] place_of
    cdef Variable* variables
    cdef Turn* turns
    cdef Chunk* chunks
    #: each turn's variables, and their positions in its family
    cdef int* listed
    cdef int* positions
    #: the places in the patch's list of the sensors that report, by the last turn that they read
    cdef int* readings
    cdef int* clique
    cdef int* spare
    cdef int variable_count, turn_count, reading_count, knot_count, chunk_count, chunk_numbers, stamp
    #: chunks × chunks, by their birth: whether anything needs their covariances
    cdef char* needed
    cdef int wanted_rows, rows, force_rows, largest_clique
    cdef idx regression_size
    #: in flops of dgemm: this sweep's cost, and roughly that of fronts on the same window
    cdef readonly double cost, cost_of_fronts

    def __init__(self, subsystem, packed_starts):
        super().__init__(subsystem, packed_starts)
        self.variable_space, self.turn_space, self.chunk_space, self.list_space = Space(), Space(), Space(), Space()
        self.pair_space = Space()
        self.place_of = np.zeros(len(subsystem.local_nodes), np.intc)

    cdef inline int place(self, int node) noexcept:
        """In the window, or -1."""
        cdef int at = self.place_of[node] if node >= 0 else self.variable_count
        return at if at < self.variable_count and self.variables[at].node == node else -1

    cdef inline Variable* member(self, Turn* turn, int number) noexcept:
        return &self.variables[self.listed[turn.listed + number]]

    cdef inline Variable* swept(self, Turn* turn, int number) noexcept:
        return self.member(turn, turn.given + turn.unswept + number)

    cdef inline char* pairs(self, idx chunk) noexcept:
        return self.needed + chunk * self.chunk_count

    cdef bint plan(self, patch) except -1:
        """Fails if a forecast reads a state outside the window."""
        cdef int turn
        self.enter(patch)
        self.cost = self.cost_of_fronts = self.largest_clique = 0
        self.order_readings(patch.sensors)
        for turn in range(1, self.turn_count):
            if patch.first_tile <= self.turns[turn].tile < patch.last_tile and not self.keep_for_forecast(turn):
                return False
        for turn in range(self.turn_count - 1, -1, -1):
            self.list_turn(turn)
        self.number_rows()
        self.deal_slots()
        self.find_pairs()
        return True

    cdef enter(self, patch):
        cdef const int64_t[::1] states = patch.states, tiles = patch.tiles
        cdef int i, at, tile, turn, n = states.shape[0], sensors = len(patch.sensors)
        cdef idx e, members = len(patch.knots)
        self.variable_count, self.knot_count, self.turn_count, self.stamp = n, members, tiles.shape[0] + 1, 0
        self.variables = <Variable*>self.variable_space.take(n * sizeof(Variable))
        self.turns = <Turn*>self.turn_space.take(self.turn_count * sizeof(Turn))
        self.chunks = <Chunk*>self.chunk_space.take((n // CHUNK + self.turn_count) * sizeof(Chunk))
        for i in range(n):
            self.place_of[states[i]] = i
            self.variables[i] = Variable(states[i], 0, -1, -1, False, False, -1, -1, -1, -1, 0)
        self.turns[0] = Turn(-1, 0, 0, 0, 0, 0, 0, 0, 0, 0, -1)
        for turn in range(1, self.turn_count):
            tile = tiles[turn - 1]
            self.turns[turn] = Turn(tile, 0, 0, 0, 0, members, 0, 0, 0, 0, -1)
            members += self.family_size(tile)
            for e in range(self.family_starts[tile + 1] - self.tile_sizes[tile], self.family_starts[tile + 1]):
                at = self.place(self.members[e])
                if at >= 0:
                    self.variables[at].turn = turn
        self.listed = <int*>self.list_space.take((2 * members + 2 * (n + sensors) + self.turn_count) * sizeof(int))
        self.positions = self.listed + members
        self.readings = self.positions + members
        self.clique = self.readings + sensors
        self.spare = self.clique + n

    cdef void order_readings(self, const int[::1] sensors) noexcept:
        cdef int i, e, turn, count = 0
        cdef int* last = self.spare
        cdef Variable* read
        for i in range(sensors.shape[0]):
            last[i] = -1
            for e in range(self.H_starts[sensors[i]], self.H_starts[sensors[i] + 1]):
                read = &self.variables[self.place_of[self.H_columns[e]]]
                read.driven, last[i] = True, max(last[i], read.turn)
        for turn in range(self.turn_count):
            self.turns[turn].first_reading = count
            for i in range(sensors.shape[0]):
                if last[i] == turn:
                    self.readings[count] = i
                    count += 1
        self.reading_count = count

    cdef int find_clique(self, int tile) noexcept:
        """Stamps and lists an owned family with what its forecast reads. Returns their count, or -1."""
        cdef idx i, n = self.family_size(tile)
        cdef int at, count = 0
        self.stamp += 1
        for i in range(n + self.list_forecasts(tile)):
            at = self.place(self.members[self.family_starts[tile] + i] if i < n else self.family_slots[i - n])
            if at < 0:
                return -1
            if self.variables[at].stamp != self.stamp:
                self.variables[at].stamp, self.clique[count] = self.stamp, at
                count += 1
        return count

    cdef bint keep_for_forecast(self, int turn) noexcept:
        cdef int i, due = 0, count = self.find_clique(self.turns[turn].tile)
        cdef Variable* variable
        for i in range(count):
            due = max(due, self.variables[self.clique[i]].turn)
        for i in range(count):
            variable = &self.variables[self.clique[i]]
            variable.wanted, variable.last_needed = True, max(variable.last_needed, due)
        self.turns[turn].due, self.largest_clique = due, max(self.largest_clique, count)
        self.cost += <double>count * count * (self.columns_of_gain() + MOVING_COST)
        return count >= 0

    cdef inline int columns_of_gain(self) noexcept:
        return self.reading_count * (2 if self.knot_count else 1)

    cdef void list_turn(self, int number) noexcept:
        """The later turns have said what they need. A variable that nothing needs is left out."""
        cdef Turn* turn = &self.turns[number]
        cdef int n = self.family_size(turn.tile) if number else self.knot_count
        cdef int collar = n - self.tile_sizes[turn.tile] if number else 0, part, i, at, count = 0, inside = 0
        cdef int[4] ends
        cdef Variable* variable
        for part in range(4):
            for i in range(collar if part else 0, n if part else collar):
                at = self.place(self.members[self.family_starts[turn.tile] + i]) if number else self.variable_count - n + i
                inside += at >= 0 and part < 2
                if at >= 0 and (part == 0 or part == role(&self.variables[at])):
                    self.listed[turn.listed + count], self.positions[turn.listed + count] = at, i
                    count += 1
            ends[part] = count
        turn.given, turn.size = ends[0], ends[3] - ends[0]
        turn.unswept, turn.driven = ends[1] - ends[0], ends[2] - ends[0]
        for i in range(turn.given):
            variable = &self.variables[self.listed[turn.listed + i]]
            variable.driven |= turn.driven > 0
            if turn.unswept < turn.size:
                variable.last_needed = max(variable.last_needed, number)
                variable.last_given = max(variable.last_given, number)
        self.cost += <double>count * (count * (count / 2.0 + MOVING_COST) + 3.0 * turn.size * self.columns_of_gain())
        self.cost_of_fronts += FAMILY_COST * <double>inside**3

    cdef void number_rows(self) noexcept:
        """The wanted ones come first, so that one product whitens them."""
        cdef int i
        cdef Turn* turn
        self.wanted_rows = self.force_rows = self.regression_size = 0
        for i in range(self.variable_count):
            self.wanted_rows += self.variables[i].wanted
        cdef int wanted = 0
        self.rows = self.wanted_rows
        for i in range(self.variable_count):
            if self.variables[i].wanted:
                self.variables[i].row = wanted
                wanted += 1
            elif role(&self.variables[i]):
                self.variables[i].row = self.rows
                self.rows += 1
        for i in range(self.variable_count):
            if self.variables[i].driven:
                self.variables[i].force_row = self.rows + self.force_rows
                self.force_rows += 1
        for i in range(self.turn_count):
            turn = &self.turns[i]
            turn.regression = self.regression_size
            self.regression_size += (turn.given + turn.size) * padded(turn.size)
        self.cost += <double>self.columns_of_gain() * self.columns_of_gain() * (wanted + self.reading_count)

    cdef void deal_slots(self) noexcept:
        """A turn's variables share chunks with those that last about as long."""
        cdef int* free_from = self.spare  # for each chunk's number, the turn
        cdef int number, i, j, at, swept, count = 0, given, widest = 0
        cdef Turn* turn
        cdef Chunk* chunk = NULL
        cdef Variable* variable
        self.chunk_numbers = 0
        for number in range(self.turn_count):
            turn = &self.turns[number]
            swept, turn.first_chunk, at = self.sort_swept(turn), count, 0
            for i in range(swept):
                variable = &self.variables[self.clique[i]]
                if i % CHUNK == 0:
                    while at < self.chunk_numbers and free_from[at] > number:
                        at += 1
                    self.chunk_numbers, free_from[at] = max(self.chunk_numbers, at + 1), variable.last_needed + 1
                    chunk = &self.chunks[count]
                    chunk[0] = Chunk(at, 0, variable.last_needed, -1, 0)
                    count += 1
                variable.chunk, variable.slot = count - 1, chunk.number * CHUNK + chunk.used
                chunk.used, chunk.last_given = chunk.used + 1, max(chunk.last_given, variable.last_given)
            turn.chunks, given = count - turn.first_chunk, 0
            for j in range(count):
                given += CHUNK * (self.chunks[j].last_given > number)
            widest = max(widest, given)
        self.chunk_count = count
        self.cost_of_fronts += SEPARATOR_COST * <double>widest**3

    cdef find_pairs(self):
        """From the last turn back: C(x, v) for an earlier v needs C(c, v), and C(x, x) needs C(c, x)."""
        cdef idx size = <idx>self.chunk_count * self.chunk_count, i, j, number, count
        cdef Turn* turn
        self.needed = <char*>self.pair_space.take(size + self.chunk_count)
        cdef char* against = self.needed + size
        memset(self.needed, 0, size)
        for number in range(1, self.turn_count):
            if self.turns[number].due >= 0:
                count = self.chunks_of(self.clique, self.find_clique(self.turns[number].tile))
                for i in range(count):
                    for j in range(count):
                        self.pairs(self.spare[i])[self.spare[j]] = True
        for number in range(self.turn_count - 1, 0, -1):
            turn = &self.turns[number]
            if not turn.chunks:
                continue
            count = self.chunks_of(self.listed + turn.listed, turn.given)
            memset(against, 0, turn.first_chunk)
            for i in range(turn.first_chunk, turn.first_chunk + turn.chunks):
                for j in range(count):
                    self.pairs(i)[self.spare[j]] = True
                for j in range(turn.first_chunk):
                    against[j] |= self.pairs(i)[j]
                    self.cost += 2.0 * CHUNK * turn.given * self.chunks[i].used * self.pairs(i)[j]
            for j in range(turn.first_chunk):
                for i in range(count if against[j] else 0):
                    self.pairs(self.spare[i])[j] = self.pairs(j)[self.spare[i]] = True

    cdef int chunks_of(self, const int* places, int count) noexcept:
        """Lists the distinct ones in `spare`, and returns their count."""
        cdef int i, found = 0
        cdef Chunk* chunk
        self.stamp += 1
        for i in range(count):
            chunk = &self.chunks[self.variables[places[i]].chunk]
            if chunk.stamp != self.stamp:
                chunk.stamp, self.spare[found] = self.stamp, chunk - self.chunks
                found += 1
        return found

    cdef int sort_swept(self, Turn* turn) noexcept:
        """Lists them in `clique`, the longest lasting first."""
        cdef int i, j, at, count = turn.size - turn.unswept
        for i in range(count):
            at, j = self.listed[turn.listed + turn.given + turn.unswept + i], i
            while j and outlasts(&self.variables[at], &self.variables[self.clique[j - 1]]):
                self.clique[j] = self.clique[j - 1]
                j -= 1
            self.clique[j] = at
        return count


#: Fitted to timings on lines, planes and volumes: of moving an entry, and times the cubes of a family and a separator.
cdef double MOVING_COST = 60, FAMILY_COST = 8, SEPARATOR_COST = 12


cdef inline int role(Variable* variable) noexcept:
    """1 if it is only driven, 2 if it is swept too, 3 if it is only swept; otherwise 0."""
    if variable.last_needed < 0:
        return variable.driven
    return 2 if variable.driven else 3


cdef inline bint outlasts(Variable* first, Variable* second) noexcept:
    if first.last_needed == second.last_needed:
        return first.last_given > second.last_given
    return first.last_needed > second.last_needed
