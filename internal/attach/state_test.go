package attach

import (
	"encoding/json"
	"testing"
)

// Scripts read these reports, and detach reads the record that an older supervisor left.
func TestReleasedFieldsStay(t *testing.T) {
	const attachment = `"name":"a","device":"b","size_bytes":1,"read_only":true,"connections":2,"pid":3,"log":"c"`
	for released, value := range map[string]any{
		`{` + attachment + `}`: new(Attachment),
		`{` + attachment + `,"connector":"d","flushed":true,"failure":"e"}`: new(state),
		`{"name":"a","device":"b","failure":"c"}`:                           new(Detached),
	} {
		var want, got map[string]any
		must(t, json.Unmarshal([]byte(released), &want))
		must(t, json.Unmarshal([]byte(released), value))
		encoded, err := json.Marshal(value)
		must(t, err)
		must(t, json.Unmarshal(encoded, &got))
		for field := range want {
			if got[field] != want[field] {
				t.Errorf("%T has lost the field %s", value, field)
			}
		}
	}
}
