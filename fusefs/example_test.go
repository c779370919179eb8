package fusefs_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/fusefs"
)

// This serves a store until it is unmounted or the program is interrupted.
func ExampleMount() {
	store, err := fsys.Open("photos.seqfs", fsys.Options{ReadOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	server, err := fusefs.Mount(store.Tree(), "photos", fusefs.Options{Source: "photos.seqfs"})
	if err != nil {
		log.Print(err)
		return
	}
	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	context.AfterFunc(interrupted, func() { _ = server.Unmount(true) })
	if err := server.Wait(); err != nil {
		log.Print(err)
	}
}
