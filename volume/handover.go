package volume

// HandOver commits a volume, disconnects its clients and gives it to the server
// with that ID. If that is this server, it only takes a volume that is free.
func (c *Catalog) HandOver(name, serverID string) error {
	if serverID == c.node.Self().ID {
		_, err := c.openDisk(name)
		return err
	}
	return c.with(name, func(e *entry) error {
		h, err := c.node.Holder(volumePath(name))
		if err != nil {
			return named(name, err)
		}
		// A new clone changes hands without its index being built.
		if _, exists := c.saved(name); !exists || !h.Mine || e.disk != nil {
			if err := c.loadVolume(e); err != nil {
				return err
			}
			if err := e.disk.Drain(); err != nil {
				return named(name, err)
			}
		}
		if err = c.unload(e, true, because(ErrClosed, "it has moved to another server")); err == nil {
			err = c.node.Give(volumePath(name), serverID)
		}
		return named(name, err)
	})
}
