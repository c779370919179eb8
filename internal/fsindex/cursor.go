package fsindex

// layers is a stack of rows, newest first. A newer row hides an older one of the same key.
type layers struct {
	memtables []*memtable
	runs      []*run
}

func (l *layers) count(table Table) (rows int64) {
	for _, memory := range l.memtables {
		for _, chunk := range memory.tables[table].chunks {
			rows += int64(len(chunk))
		}
	}
	for _, run := range l.runs {
		rows += run.rows[table]
	}
	return rows
}

// Cursor reads a range of one table in order. The zero value is ready for
// [Index.Seek], and can be used again. It is valid until the index changes.
type Cursor struct {
	Row
	// Name is the row's name, in [Entries].
	Name []byte

	table      Table
	to         Key
	sources    []source
	lead       int // the source of the current row, or -1
	runnerUp   Key // the least key of the other sources
	tombstones bool
	err        error
}

// source is the place reached in one layer.
type source struct {
	row    Row
	names  []byte
	chunks [][]Row
	run    *run
	block  block
	part   int // the chunk or the block
	at     int
}

func (c *Cursor) seek(stack *layers, table Table, from, to Key) {
	c.table, c.to, c.sources, c.lead, c.err = table, to, c.sources[:0], -1, nil
	for _, memory := range stack.memtables {
		if rows := &memory.tables[table]; len(rows.chunks) > 0 {
			part, at := rows.locate(from)
			c.sources = append(c.sources, source{chunks: rows.chunks, names: memory.names, part: part, at: at})
			c.load(&c.sources[len(c.sources)-1])
		}
	}
	for _, run := range stack.runs {
		if c.err != nil || !run.overlaps(table, from, to) {
			continue
		}
		c.sources = append(c.sources, source{run: run})
		s := &c.sources[len(c.sources)-1]
		if s.part, s.at, c.err = run.seek(table, from, &s.block); c.err == nil {
			c.load(s)
		}
	}
}

// load reads the row at a source's place, or gives it MaxKey at the end.
func (c *Cursor) load(s *source) {
	if s.run == nil {
		for s.at == len(s.chunks[s.part]) {
			if s.part, s.at = s.part+1, 0; s.part == len(s.chunks) {
				s.row.Key = MaxKey
				return
			}
		}
		s.row = s.chunks[s.part][s.at]
		s.row.X &^= bornHere
		return
	}
	if s.at == s.block.count {
		s.row.Key = MaxKey
		if s.part, s.at = s.part+1, 0; s.part == s.run.blocks(c.table) {
			return
		}
		if _, _, err := s.run.readBlock(c.table, s.part, &s.block); err != nil {
			c.err = err
			return
		}
	}
	s.row, s.names = s.block.row(s.at), s.block.names
}

// Next moves to the next row, and reports whether there is one.
func (c *Cursor) Next() bool {
	for c.err == nil && len(c.sources) > 0 {
		if c.lead >= 0 {
			s := &c.sources[c.lead]
			s.at++
			c.load(s)
		}
		if c.lead < 0 || !c.sources[c.lead].row.Less(c.runnerUp) {
			c.elect()
		}
		s := &c.sources[c.lead]
		if c.err != nil || s.row.Key == MaxKey || c.to.Less(s.row.Key) {
			c.sources = c.sources[:0]
			return false
		}
		if s.row.X == 0 && !c.tombstones {
			continue
		}
		c.Row = s.row
		if c.table == Entries {
			// An offset outside the names can only be forged, and gives an empty name.
			c.Name, _ = unpackName(s.names, c.Y)
			c.Y = 0
		}
		return true
	}
	return false
}

// elect finds the newest source with the least key, and moves older ones past that key.
func (c *Cursor) elect() {
	c.lead, c.runnerUp = 0, MaxKey
	least := c.sources[0].row.Key
	for i := 1; i < len(c.sources); i++ {
		s := &c.sources[i]
		if s.row.Key == least && least != MaxKey {
			s.at++
			c.load(s)
		}
		if s.row.Less(least) {
			c.lead, c.runnerUp, least = i, least, s.row.Key
		} else if s.row.Less(c.runnerUp) {
			c.runnerUp = s.row.Key
		}
	}
}

// Err returns what ended the reading early, if anything did.
func (c *Cursor) Err() error { return c.err }
