//! Reading a window back from the window system, which is as near to the glass as a program gets.

use raw_window_handle::RawWindowHandle;

/// Its pixels as RGBA, if the system will give them.
pub fn read(window: RawWindowHandle, size: [u32; 2]) -> Option<Vec<u8>> {
    let bgra = read_bgra(window, size)?;
    let pixels = bgra.as_chunks().0.iter().flat_map(|&[b, g, r, _]| [r, g, b, u8::MAX]);
    (bgra.len() == 4 * size[0] as usize * size[1] as usize).then(|| pixels.collect())
}

#[cfg(target_os = "linux")]
fn read_bgra(window: RawWindowHandle, [width, height]: [u32; 2]) -> Option<Vec<u8>> {
    use x11rb::protocol::xproto::{ConnectionExt, ImageFormat};
    let window = match window {
        RawWindowHandle::Xlib(handle) => handle.window as u32,
        RawWindowHandle::Xcb(handle) => handle.window.get(),
        _ => return None,
    };
    let ((server, _), format) = (x11rb::connect(None).ok()?, ImageFormat::Z_PIXMAP);
    let asked = server.get_image(format, window, 0, 0, width as u16, height as u16, u32::MAX);
    Some(asked.ok()?.reply().ok()?.data)
}

/// From the desktop, because a window's own device context lacks what a swapchain has flipped.
#[cfg(windows)]
fn read_bgra(window: RawWindowHandle, size: [u32; 2]) -> Option<Vec<u8>> {
    use std::ptr::null_mut;

    use windows_sys::Win32::{Foundation::POINT, Graphics::Gdi::*};
    let RawWindowHandle::Win32(window) = window else { return None };
    let ([width, height], mut corner) = (size.map(|side| side as i32), POINT::default());
    let mut layout = BITMAPINFO::default();
    layout.bmiHeader = BITMAPINFOHEADER {
        biSize: size_of::<BITMAPINFOHEADER>() as u32,
        biWidth: width,
        // Negative for rows from the top down.
        biHeight: -height,
        biPlanes: 1,
        biBitCount: 32,
        ..Default::default()
    };
    let mut pixels = vec![0_u8; 4 * size[0] as usize * size[1] as usize];
    // SAFETY: `pixels` has the size that `layout` describes, and GDI fails on a handle that is null.
    let is_whole = unsafe {
        let desktop = GetDC(null_mut());
        let (context, bitmap) =
            (CreateCompatibleDC(desktop), CreateCompatibleBitmap(desktop, width, height));
        let earlier = SelectObject(context, bitmap);
        let is_copied = ClientToScreen(window.hwnd.get() as _, &mut corner) != 0
            && BitBlt(context, 0, 0, width, height, desktop, corner.x, corner.y, SRCCOPY) != 0;
        SelectObject(context, earlier);
        let into = pixels.as_mut_ptr().cast();
        let rows = GetDIBits(context, bitmap, 0, size[1], into, &mut layout, DIB_RGB_COLORS);
        DeleteObject(bitmap);
        DeleteDC(context);
        ReleaseDC(null_mut(), desktop);
        is_copied && rows == height
    };
    is_whole.then_some(pixels)
}

#[cfg(not(any(target_os = "linux", windows)))]
fn read_bgra(_: RawWindowHandle, _: [u32; 2]) -> Option<Vec<u8>> {
    None
}
