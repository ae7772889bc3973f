//! Windows's account of which adapter drives which monitor.
//!
//! DXGI is no help: on a laptop it lists the monitors under whichever GPU the program prefers.

use std::ptr::null_mut;

use windows_sys::Win32::{
    Devices::Display::{
        DISPLAYCONFIG_DEVICE_INFO_GET_SOURCE_NAME, DISPLAYCONFIG_MODE_INFO,
        DISPLAYCONFIG_PATH_INFO, DISPLAYCONFIG_SOURCE_DEVICE_NAME, DisplayConfigGetDeviceInfo,
        GetDisplayConfigBufferSizes, QDC_ONLY_ACTIVE_PATHS, QueryDisplayConfig,
    },
    Graphics::Gdi::{GetMonitorInfoW, MONITOR_DEFAULTTONEAREST, MONITORINFOEXW, MonitorFromWindow},
};

use super::{Monitor, Window};

/// GDI's name for a display, such as `\\.\DISPLAY1`.
type Name = Vec<u16>;

pub(super) fn monitor(luid: [u8; 8], window: Window) -> Monitor {
    let Some(paths) = active_paths() else { return Monitor::Unknown };
    let under_window = window.and_then(display_under);
    let is_own = |path: &&DISPLAYCONFIG_PATH_INFO| {
        let adapter = path.targetInfo.adapterId;
        [adapter.LowPart.to_ne_bytes(), adapter.HighPart.to_ne_bytes()].as_flattened() == luid
    };
    let of_path = |path| match under_window.is_some() && display_of(path) == under_window {
        true => Monitor::UnderTheWindow,
        false => Monitor::Lit,
    };
    paths.iter().filter(is_own).map(of_path).min().unwrap_or(Monitor::Absent)
}

fn active_paths() -> Option<Vec<DISPLAYCONFIG_PATH_INFO>> {
    let (which, mut path_count, mut mode_count) = (QDC_ONLY_ACTIVE_PATHS, 0, 0);
    // SAFETY: each list has room for the count that goes with it, and the calls write no more.
    unsafe {
        (GetDisplayConfigBufferSizes(which, &mut path_count, &mut mode_count) == 0).then_some(())?;
        let mut paths = vec![DISPLAYCONFIG_PATH_INFO::default(); path_count as usize];
        let mut modes = vec![DISPLAYCONFIG_MODE_INFO::default(); mode_count as usize];
        let error = QueryDisplayConfig(
            which,
            &mut path_count,
            paths.as_mut_ptr(),
            &mut mode_count,
            modes.as_mut_ptr(),
            null_mut(),
        );
        paths.truncate(path_count as usize);
        (error == 0).then_some(paths)
    }
}

fn name(padded: [u16; 32]) -> Name {
    padded.into_iter().take_while(|&unit| unit != 0).collect()
}

fn display_of(path: &DISPLAYCONFIG_PATH_INFO) -> Option<Name> {
    let mut source = DISPLAYCONFIG_SOURCE_DEVICE_NAME::default();
    source.header.r#type = DISPLAYCONFIG_DEVICE_INFO_GET_SOURCE_NAME;
    source.header.size = size_of_val(&source) as u32;
    (source.header.adapterId, source.header.id) = (path.sourceInfo.adapterId, path.sourceInfo.id);
    // SAFETY: the header gives the type and the size of the structure that it starts.
    let error = unsafe { DisplayConfigGetDeviceInfo((&raw mut source).cast()) };
    (error == 0).then(|| name(source.viewGdiDeviceName))
}

fn display_under(window: isize) -> Option<Name> {
    let mut info = MONITORINFOEXW::default();
    info.monitorInfo.cbSize = size_of_val(&info) as u32;
    // SAFETY: both calls accept any handle, and the structure gives its own size.
    let found = unsafe {
        let monitor = MonitorFromWindow(window as _, MONITOR_DEFAULTTONEAREST);
        GetMonitorInfoW(monitor, (&raw mut info).cast())
    };
    (found != 0).then(|| name(info.szDevice))
}
