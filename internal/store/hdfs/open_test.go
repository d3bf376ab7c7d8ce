package hdfs

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

func refused(t *testing.T, url string, phrases ...string) error {
	t.Helper()
	_, err := Open(url, Options{})
	for _, phrase := range append(phrases, url) {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("the error %q lacks %q", err, phrase)
		}
	}
	return err
}

func listen(t *testing.T) net.Listener {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func vacantAddress(t *testing.T) string {
	l := listen(t)
	expect(t, l.Close(), nil)
	return l.Addr().String()
}

// useSettings makes the client read a configuration with these names and values.
func useSettings(t *testing.T, settings map[string]string) {
	xml := "<configuration>"
	for name, value := range settings {
		xml += fmt.Sprintf("<property><name>%s</name><value>%s</value></property>", name, value)
	}
	dir := t.TempDir()
	expect(t, os.WriteFile(filepath.Join(dir, "hdfs-site.xml"), []byte(xml+"</configuration>"), 0o600), nil)
	t.Setenv("HADOOP_CONF_DIR", dir)
}

func TestWrongURL(t *testing.T) {
	for _, url := range []string{"hdfs:/path", "http://127.0.0.1:1/path", "hdfs://127.0.0.1:port/path", "hdfs://127.0.0.1:1/a?b"} {
		_ = refused(t, url, "write hdfs://HOST:PORT/PATH")
	}
	_ = refused(t, "hdfs://localhost/path", "add the namenode's RPC port")

	c := hdfstest.Shared(t)
	_, d := ownNew(t, c.URL(), Options{})
	w := closed(t, d, "f", []byte("x"))
	_ = refused(t, "hdfs://"+c.Address+w.dir.path+"/f", "choose a path that can be a directory")
	_ = refused(t, "hdfs://"+located(w).nodes[0].address+"/path", "the namenode's RPC port")
}

func TestUnreachableNamenode(t *testing.T) {
	t.Parallel()
	_ = refused(t, "hdfs://"+vacantAddress(t)+"/path", "connection refused", "check that HDFS is running")
	_ = refused(t, "hdfs://"+listen(t).Addr().String()+"/path", "timeout", "check that HDFS is running")
}

func TestDeniedPermission(t *testing.T) {
	url := hdfstest.Shared(t).URL()
	openStore(t, url, Options{})
	t.Setenv("HADOOP_USER_NAME", "stranger")
	for _, url := range []string{url, url + "-new"} {
		expect(t, refused(t, url, "user=stranger", "hdfs dfs -chown"), fs.ErrPermission)
	}
}

func TestOrdinaryUser(t *testing.T) {
	c := hdfstest.Shared(t)
	admin := openStore(t, "hdfs://"+c.Address+"/"+filepath.Base(c.URL()), Options{})
	must(admin.namenode.call("setOwner", pathRequest(admin.root).withText(2, "varve")))
	t.Setenv("HADOOP_USER_NAME", "varve")
	s, d := ownNew(t, "hdfs://"+c.Address+admin.root+"/store", Options{})
	synced(t, d, "f", []byte("mine"))
	expect(t, must(store.Seize(s, "d", "second")).Settle("f"), nil)
	holds(t, s.View("d"), "f", []byte("mine"))
}

func TestNameserviceFailsOver(t *testing.T) {
	c := hdfstest.Shared(t)
	first, second := newRelay(t, c.Address), newRelay(t, c.Address)
	if first.address() > second.address() {
		first, second = second, first // the library sorts them
	}
	useSettings(t, map[string]string{
		"dfs.nameservices": "pair", "dfs.ha.namenodes.pair": "a,b",
		"dfs.namenode.rpc-address.pair.a": first.address(), "dfs.namenode.rpc-address.pair.b": second.address(),
	})
	url := strings.Replace(c.URL(), c.Address, "pair", 1)
	_, d := ownNew(t, url, Options{})
	first.stop()
	closed(t, d, "f", []byte("after"))
	holds(t, openStore(t, url, Options{}).View("d"), "f", []byte("after"))
}

func TestKerberosWithoutTicket(t *testing.T) {
	useSettings(t, map[string]string{"hadoop.security.authentication": "kerberos"})
	t.Setenv("KRB5_CONFIG", os.DevNull)
	t.Setenv("KRB5CCNAME", filepath.Join(t.TempDir(), "none"))
	_ = refused(t, "hdfs://"+vacantAddress(t)+"/path", "run kinit")
}

func TestLibraryVersion(t *testing.T) {
	version := must(exec.Command("go", "list", "-m", "-f", "{{.Version}}", "github.com/colinmarc/hdfs/v2").Output())
	if got := strings.TrimSpace(string(version)); got != libraryVersion {
		t.Fatalf("go.mod has %s: compare the declarations in library.go with it, then change libraryVersion", got)
	}
}
