//! The X server's account of its monitors, by RandR 1.5.

use ash::vk;
use parking_lot::Mutex;
use x11rb::{
    connection::Connection,
    protocol::{
        randr::{self, ConnectionExt as _},
        xproto::{self, AtomEnum, ConnectionExt as _},
    },
    rust_connection::RustConnection,
};

use super::{
    monitor::{Adapter, Monitor, shared_pixels},
    sysfs,
};

/// A monitor's name, outputs and place, as the server lists them.
type Listing = (xproto::Atom, Vec<randr::Output>, vk::Rect2D);

/// A connection of our own, since the program's may be in use on another thread.
pub(super) struct Server {
    connection: RustConnection,
    root: xproto::Window,
    /// Finding a monitor's GPU takes many requests and files, so it is done only when the list changes.
    known: Mutex<(Vec<Listing>, Vec<Monitor>)>,
}

fn rect(x: i16, y: i16, width: u16, height: u16) -> vk::Rect2D {
    vk::Rect2D {
        offset: vk::Offset2D { x: x.into(), y: y.into() },
        extent: vk::Extent2D { width: width.into(), height: height.into() },
    }
}

impl Server {
    pub fn connect() -> Option<Self> {
        let (connection, screen) = RustConnection::connect(None).ok()?;
        let root = connection.setup().roots.get(screen)?.root;
        connection.randr_query_version(1, 5).ok()?.reply().ok()?;
        Some(Self { connection, root, known: Mutex::default() })
    }

    pub fn monitors(&self) -> Option<Vec<Monitor>> {
        let listed = self.connection.randr_get_monitors(self.root, true).ok()?.reply().ok()?;
        let listing =
            |it: randr::MonitorInfo| (it.name, it.outputs, rect(it.x, it.y, it.width, it.height));
        let listed = Vec::from_iter(listed.monitors.into_iter().map(listing));
        let mut known = self.known.lock();
        if known.0 != listed {
            let connectors = Vec::from_iter(sysfs::connectors(sysfs::DEVICES.as_ref()));
            let monitors = listed.iter().filter_map(|it| self.describe(it, &connectors)).collect();
            *known = (listed, monitors);
        }
        Some(known.1.clone())
    }

    pub fn monitor_under(&self, window: xproto::Window) -> Option<Monitor> {
        let size = self.connection.get_geometry(window).ok()?;
        let corner = self.connection.translate_coordinates(window, self.root, 0, 0).ok()?;
        let (size, corner) = (size.reply().ok()?, corner.reply().ok()?);
        let window = rect(corner.dst_x, corner.dst_y, size.width, size.height);
        let (all, shared) =
            (self.monitors()?, |it: &Monitor| Some(shared_pixels(it.rect?, window)));
        let touched = all.iter().filter(|it| shared(it) > Some(0));
        touched.max_by_key(|it| (!it.spans_another(&all), shared(it))).cloned()
    }

    fn describe(
        &self,
        (name, outputs, rect): &Listing,
        connectors: &[sysfs::Connector],
    ) -> Option<Monitor> {
        let name = self.connection.get_atom_name(*name).ok()?.reply().ok()?.name;
        let name = String::from_utf8_lossy(&name);
        let property = |name| self.property(*outputs.first()?, name);
        let id =
            property("CONNECTOR_ID").and_then(|it| Some(u32::from_ne_bytes(*it.first_chunk()?)));
        let edid = property("EDID").unwrap_or_default();
        let pci = sysfs::behind_output(connectors, &name, &edid, id);
        Some(Monitor::new(&name, Some(*rect), pci.map(Adapter::Pci)))
    }

    fn property(&self, output: randr::Output, name: &str) -> Option<Vec<u8>> {
        let atom = self.connection.intern_atom(true, name.as_bytes()).ok()?.reply().ok()?.atom;
        let asked = self.connection.randr_get_output_property(
            output,
            atom,
            AtomEnum::ANY,
            0,
            64,
            false,
            false,
        );
        Some(asked.ok()?.reply().ok()?.data)
    }
}
