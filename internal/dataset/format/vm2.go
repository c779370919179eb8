package format

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/text"
)

var _ = register(Format{
	Name:   "vm2",
	Unique: []string{meta.Reftime, meta.Area, meta.Product},
	Label:  []string{meta.Area, meta.Product},
	Text:   true,
	Scan: func(input Input, _ Options, yield func(*Message) error) error {
		return scanLines("VM2", input, parseVM2, yield)
	},
})

func parseVM2(m *Message) error {
	fields := bytes.SplitN(m.Data, []byte(","), 8)
	if len(fields) != 7 {
		return fmt.Errorf("%.60q is not VM2, which has 7 fields between commas: YYYYMMDDhhmm[ss],station,variable,value1,value2,value3,flags", m.Data)
	}
	for i := range fields {
		fields[i] = text.Trim(fields[i])
	}
	stamp, err := strconv.ParseUint(string(fields[0]), 10, 64)
	if err != nil || len(fields[0]) != 12 && len(fields[0]) != 14 {
		return fmt.Errorf("the time %.40q is not YYYYMMDDhhmm or YYYYMMDDhhmmss", fields[0])
	}
	if len(fields[0]) == 12 {
		stamp *= 100
	}
	pair := func(unit uint64) int { return int(stamp / unit % 100) }
	if m.Time, err = meta.Date(int(stamp/1e10), pair(1e8), pair(1e6), pair(1e4), pair(1e2), pair(1)); err != nil {
		return err
	}
	var ids [2]int64
	for i, what := range []string{"station", "variable"} {
		id, err := strconv.ParseUint(string(fields[1+i]), 10, 32)
		if err != nil {
			return fmt.Errorf("the %s %.40q is not a whole number below 2^32", what, fields[1+i])
		}
		ids[i] = int64(id)
	}
	for _, value := range fields[3:5] {
		if _, err := strconv.ParseFloat(string(value), 64); err != nil && len(value) > 0 {
			return fmt.Errorf("the value %.40q is not a number", value)
		}
	}
	if bytes.IndexByte(m.Data, 0) >= 0 {
		return fmt.Errorf("%.60q holds a NUL byte", m.Data)
	}
	m.Items = meta.Set{{Type: meta.Product, Value: meta.Styled("VM2", ids[1])}, {Type: meta.Area, Value: meta.Styled("VM2", ids[0])}}
	m.Data = bytes.Join(fields, []byte(","))
	return nil
}
