//! Windows's account of which adapter drives which monitor.
//!
//! DXGI is no help: on a laptop it lists the monitors under whichever GPU the program prefers.

use std::ptr::null_mut;

use ash::vk;
use windows_sys::Win32::{
    Devices::Display::{
        DISPLAYCONFIG_DEVICE_INFO_GET_SOURCE_NAME, DISPLAYCONFIG_MODE_INFO,
        DISPLAYCONFIG_MODE_INFO_TYPE_SOURCE, DISPLAYCONFIG_PATH_INFO,
        DISPLAYCONFIG_SOURCE_DEVICE_NAME, DisplayConfigGetDeviceInfo, GetDisplayConfigBufferSizes,
        QDC_ONLY_ACTIVE_PATHS, QueryDisplayConfig,
    },
    Graphics::Gdi::{GetMonitorInfoW, MONITOR_DEFAULTTONEAREST, MONITORINFOEXW, MonitorFromWindow},
};

use super::monitor::{Adapter, Monitor};

pub(super) fn monitors() -> Option<Vec<Monitor>> {
    let (paths, modes) = active_paths()?;
    let describe = |path: &DISPLAYCONFIG_PATH_INFO| {
        let adapter = path.targetInfo.adapterId;
        let luid = (adapter.HighPart as u64) << 32 | u64::from(adapter.LowPart);
        let adapter = Adapter::Luid(luid.to_le_bytes());
        Some(Monitor::new(&name_of(path)?, rect_of(path, &modes), Some(adapter)))
    };
    Some(paths.iter().filter_map(describe).collect())
}

fn active_paths() -> Option<(Vec<DISPLAYCONFIG_PATH_INFO>, Vec<DISPLAYCONFIG_MODE_INFO>)> {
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
        (error == 0).then_some((paths, modes))
    }
}

fn rect_of(
    path: &DISPLAYCONFIG_PATH_INFO,
    modes: &[DISPLAYCONFIG_MODE_INFO],
) -> Option<vk::Rect2D> {
    // SAFETY: the paths were asked for without virtual modes, so the union holds a plain index.
    let mode = modes.get(unsafe { path.sourceInfo.Anonymous.modeInfoIdx } as usize)?;
    (mode.infoType == DISPLAYCONFIG_MODE_INFO_TYPE_SOURCE).then_some(())?;
    // SAFETY: the mode's type says which member of the union it holds.
    let source = unsafe { mode.Anonymous.sourceMode };
    Some(vk::Rect2D {
        offset: vk::Offset2D { x: source.position.x, y: source.position.y },
        extent: vk::Extent2D { width: source.width, height: source.height },
    })
}

fn text(padded: [u16; 32]) -> String {
    String::from_utf16_lossy(padded.split(|&unit| unit == 0).next().unwrap_or_default())
}

/// GDI's name for a path's display, such as `\\.\DISPLAY1`.
fn name_of(path: &DISPLAYCONFIG_PATH_INFO) -> Option<String> {
    let mut source = DISPLAYCONFIG_SOURCE_DEVICE_NAME::default();
    source.header.r#type = DISPLAYCONFIG_DEVICE_INFO_GET_SOURCE_NAME;
    source.header.size = size_of_val(&source) as u32;
    (source.header.adapterId, source.header.id) = (path.sourceInfo.adapterId, path.sourceInfo.id);
    // SAFETY: the header gives the type and the size of the structure that it starts.
    let error = unsafe { DisplayConfigGetDeviceInfo((&raw mut source).cast()) };
    (error == 0).then(|| text(source.viewGdiDeviceName))
}

pub(super) fn name_under(window: isize) -> Option<String> {
    let mut info = MONITORINFOEXW::default();
    info.monitorInfo.cbSize = size_of_val(&info) as u32;
    // SAFETY: both calls accept any handle, and the structure gives its own size.
    let found = unsafe {
        let monitor = MonitorFromWindow(window as _, MONITOR_DEFAULTTONEAREST);
        GetMonitorInfoW(monitor, (&raw mut info).cast())
    };
    (found != 0).then(|| text(info.szDevice))
}
