//! Telling which GPU a physical device is.

use ash::{ext, vk};

use super::lists;

const AMD: u32 = 0x1002;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// The PCI vendor and device numbers.
    pub model: (u32, u32),
    /// Its slot as `lspci -D` writes it, if the driver tells.
    pub pci_address: Option<String>,
    pub uuid: [u8; vk::UUID_SIZE],
}

impl Identity {
    /// # Safety
    /// The device must be the instance's, and have Vulkan 1.1.
    pub unsafe fn of(instance: &ash::Instance, device: vk::PhysicalDevice) -> Self {
        let (mut ids, mut pci) =
            <(vk::PhysicalDeviceIDProperties, vk::PhysicalDevicePCIBusInfoPropertiesEXT)>::default(
            );
        let mut all = vk::PhysicalDeviceProperties2::default().push_next(&mut ids);
        // SAFETY: the caller's device has the query, and the extension's structure is chained only if listed.
        let has_slot = unsafe {
            let offered = instance.enumerate_device_extension_properties(device);
            let has_slot = offered.is_ok_and(|offered| lists(&offered, ext::pci_bus_info::NAME));
            if has_slot {
                all = all.push_next(&mut pci);
            }
            instance.get_physical_device_properties2(device, &mut all);
            has_slot
        };
        let model = (all.properties.vendor_id, all.properties.device_id);
        let (domain, bus, slot) = (pci.pci_domain, pci.pci_bus, pci.pci_device);
        let address = || format!("{domain:04x}:{bus:02x}:{slot:02x}.{}", pci.pci_function);
        Self { model, pci_address: has_slot.then(address), uuid: ids.device_uuid }
    }

    /// AMD's drivers clear a whole attachment by marking its compression data, and any smaller render area
    /// by drawing over it.
    pub fn clears_fast_only_if_whole(&self) -> bool {
        self.model.0 == AMD
    }
}
