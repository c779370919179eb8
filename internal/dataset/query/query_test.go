package query

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

var now = time.Date(2024, 3, 31, 15, 30, 20, 0, time.UTC)

func parse(t *testing.T, source string, fields bool) Query {
	t.Helper()
	q, err := Parse(source, fields, now)
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func TestRanges(t *testing.T) {
	for source, want := range map[string]string{
		"=2007":                          "2007-01-01 00:00:00/2008-01-01 00:00:00",
		"==2007-02":                      "2007-02-01 00:00:00/2007-03-01 00:00:00",
		"=2007-1-5 12":                   "2007-01-05 12:00:00/2007-01-05 13:00:00",
		"=2007-01-05T12:30:15Z":          "2007-01-05 12:30:15/2007-01-05 12:30:16",
		">2007,<2009":                    "2008-01-01 00:00:00/2009-01-01 00:00:00",
		">=2007-01,<=2007-02":            "2007-01-01 00:00:00/2007-03-01 00:00:00",
		"from 2007, until 2007-06":       "2007-01-01 00:00:00/2007-07-01 00:00:00",
		"=today":                         "2024-03-31 00:00:00/2024-04-01 00:00:00",
		"=Yesterday noon":                "2024-03-30 12:00:00/2024-03-30 13:00:00",
		">=today - 3 days,<tomorrow":     "2024-03-28 00:00:00/2024-04-01 00:00:00",
		"=today - 1 month":               "2024-02-29 00:00:00/2024-03-01 00:00:00",
		"=2 weeks ago":                   "2024-03-17 00:00:00/2024-03-18 00:00:00",
		">=now - 1h,<=now":               "2024-03-31 14:30:20/2024-03-31 15:30:21",
		"=easter 2010":                   "2010-04-04 00:00:00/2010-04-05 00:00:00",
		"=2 days before easter 2024":     "2024-03-29 00:00:00/2024-03-30 00:00:00",
		"=2007-01-05 or =2007-02-01":     "2007-01-05 00:00:00/2007-02-02 00:00:00",
		">=2007; reftime:<2007-01-02 06": "2007-01-01 00:00:00/2007-01-02 06:00:00",
	} {
		if bounds := parse(t, "reftime:"+source, false).Bounds(); bounds.Start.String()+"/"+bounds.End.String() != want {
			t.Errorf("%s spans %v, want %s", source, bounds, want)
		}
	}
}

func TestTimesOfDay(t *testing.T) {
	// A mark for each three hours of a day.
	for source, want := range map[string]string{
		"=12": "....#...", ">12": ".....###", ">=06:00,<12": "..##....", "<=3": "##......", "=0 or =midday": "#...#...",
		"%6h": "#.#.#.#.", "every 12 hours": "#...#...", ">=2024-03-01 03 %6h": ".#.#.#.#", "=03:00 %12h": ".#...#..", ">=2024,%9h": "#..#..#.",
	} {
		q, got := parse(t, "reftime:"+source, false), ""
		for hour := 0; hour < 24; hour += 3 {
			got += map[bool]string{true: "#", false: "."}[q.MatchesTime(meta.TimeOf(time.Date(2024, 3, 5, hour, 0, 0, 0, time.UTC)))]
		}
		if got != want {
			t.Errorf("%s selects %s, want %s", source, got, want)
		}
	}
}

func TestItems(t *testing.T) {
	for _, tc := range []struct {
		item, matching, other string
		fields                bool
	}{
		{item: "origin:GRIB1,98,0,141", matching: "GRIB1|grib1,098|GRIB1,,,141|BUFR OR GRIB1,98", other: "GRIB2|GRIB1,98,1"},
		{item: "origin:GRIB2,7,0,2,0,96", matching: "GRIB2,7,,,,96", other: "GRIB1,7"},
		{item: "product:BUFR,0,255,1:t=synop", matching: "BUFR,0|BUFR:t=synop", other: "BUFR,0:t=temp|BUFR,1"},
		{item: "product:VM2,158", matching: "VM2|VM2,158", other: "VM2,15"},
		{item: "level:GRIB1,100,500", matching: "GRIB1,100|GRIB1,,500", other: "GRIB1,100,50|GRIB2S,100"},
		{item: "level:GRIB2D,106,2,0,106,2,10", matching: "GRIB2D,106,,,106,2,10", other: "GRIB2S,106"},
		{item: "level:GRIB2S,1,-,-", matching: "GRIB2S,1|GRIB2S,1,-,-", other: "GRIB2S,1,0"},
		{item: "timerange:GRIB1,4,0h,6h", matching: "GRIB1,4,0,360m|Timedef,6h,1,6h", other: "GRIB1,4,0,1d|Timedef,6h,0"},
		{item: "timerange:Timedef,24h,254,0h", matching: "Timedef,1d|Timedef,86400s,254", other: "Timedef,1mo|Timedef,24h,-"},
		{item: "area:GRIB:Ni=3,Nj=4,latfirst=-45000000", matching: "GRIB:Nj=4,Ni=3|GRIB: latfirst = -45000000", other: "GRIB:Ni=4|GRIB:Ni=3,rot=0|VM2"},
		{item: "proddef:GRIB:pf=10,tod=1", matching: "GRIB:pf=10|GRIB:pf=1 or GRIB:pf=010", other: "GRIB:pf=1"},
		{item: "run:MINUTE,06:00", matching: "MINUTE|MINUTE,6|MINUTE,06:00", other: "MINUTE,06:30|MINUTE,00"},
		{item: "wind:21.5", matching: ">20|<=21.5|21.5|2*|21.50|2.15e1", other: `<21.5|21|"2*"|"21.50"`, fields: true},
		{item: "note:a; b or c", matching: `"a; b or c"|a*`, other: "a|>0", fields: true},
	} {
		itemType, value, _ := strings.Cut(tc.item, ":")
		items := meta.Set{{Type: itemType, Value: value}}
		for want, sources := range map[bool]string{true: tc.matching, false: tc.other} {
			for source := range strings.SplitSeq(sources, "|") {
				if q := parse(t, itemType+":"+source, tc.fields); q.Matches(0, items) != want || q.Matcher()(0, items) != want {
					t.Errorf("%s on %s: want %t", source, tc.item, want)
				}
			}
		}
		if !tc.fields && !parse(t, tc.item, false).Matches(0, items) {
			t.Errorf("%s does not find itself", tc.item)
		}
	}
}

func TestRefusalsNameTheForm(t *testing.T) {
	for source, want := range map[string]string{
		"area:bbox intersects POINT(1 2)": "bbox is not supported", "quantity:DBZH": `"quantity" is not supported`, "level:g00": `alias "g00"`,
		"area:VM2,1:lat=45": "key=value is not supported", "reftime:=2024-02-30": "impossible date", "reftime:2024": "expected one of =",
		"reftime:%2d": "more than 24 hours", "reftime:=2024-01-01 12:00+01:00": "time zones", "reftime:=25": "not a time of day",
		"origin:GRIB1,ecmwf": "not a whole number", "timerange:Timedef,6": "not a duration", "origin:GRIB1,1,2,3,4": "at most 3",
		"2024": "type:value", "origin:GRIB1 or": "a value is missing", strings.Repeat(" ", MaxLength+1): "64 KiB",
	} {
		if _, err := Parse(source, false, now); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gives %v, want %q", source, err, want)
		}
	}
}

// FuzzParse also holds the shortcuts that prune segments to what matching says.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"reftime:>=today - 3 days,%6h; level:GRIB1,100,500 or GRIB2S,1", `a:"b\"c" or >3`, "reftime:=2 days after easter 2010 12:00",
		"area:GRIB:Ni=3;timerange:Timedef,3h,-;run:MINUTE,12:30"} {
		f.Add(seed, false, int64(1711899020e6))
		f.Add(seed, true, int64(0))
	}
	f.Fuzz(func(t *testing.T, source string, fields bool, micros int64) {
		q, err := Parse(source, fields, now)
		if err != nil {
			if !errors.Is(err, ErrInvalid) || len(err.Error()) > 2000 {
				t.Errorf("the error is %v", err)
			}
			return
		}
		at := meta.Time(micros / 64)
		q.MatchesItems(meta.Set{{Type: meta.Timerange, Value: "GRIB1,4,0h,6h"}, {Type: meta.Area, Value: source}, {Type: meta.Run, Value: ""}})
		if q.MatchesTime(at) && (!q.Bounds().Contains(at) || !q.Overlaps(meta.Interval{Start: at, End: at + 1})) {
			t.Errorf("%v matches, and would be pruned", at)
		}
		if q.Covers(at-meta.Day, at+meta.Day) && !q.MatchesTime(at) {
			t.Errorf("%v is covered, and does not match", at)
		}
	})
}
