//! From samples to a PNG.

use std::io::Write;

/// Each pixel is the mean of this many samples across, by as many down.
const FINE: usize = 3;

/// A picture's size in pixels.
#[derive(Clone, Copy)]
pub struct Size {
    pub width: u32,
    pub height: u32,
}

impl Size {
    pub fn new(width: u32) -> Self {
        let height = width / 2;
        Self { width, height }
    }

    /// The samples across.
    pub fn columns(self) -> usize {
        self.width as usize * FINE
    }

    /// The samples down.
    pub fn rows(self) -> usize {
        self.height as usize * FINE
    }

    /// The size of a buffer with 32 bits a sample.
    pub fn bytes(self) -> usize {
        4 * self.columns() * self.rows()
    }
}

/// Each sample of `colours` is a byte each of red, green and blue, and a spare one.
pub fn write_png(file: impl Write, size: Size, colours: &[u8]) -> Result<(), png::EncodingError> {
    let stride = 4 * size.columns();
    let mut pixels = Vec::new();
    for band in colours.chunks(FINE * stride) {
        for corner in (0..stride).step_by(4 * FINE) {
            pixels.extend((corner..corner + 3).map(|channel| {
                let at = |sample| band[channel + sample / FINE * stride + sample % FINE * 4];
                let sum: usize = (0..FINE * FINE).map(at).map(usize::from).sum();
                (sum / (FINE * FINE)) as u8
            }));
        }
    }
    let mut encoder = png::Encoder::new(file, size.width, size.height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::High);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&pixels)?;
    writer.finish()
}
