//! Reading a wall from a TOML file.

use std::{path::Path, str::FromStr};

use serde::Deserialize;

use super::{
    description::{DisplayPlace, DisplayWall, WallDisplay, WallError},
    layout::Layout,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredWall {
    #[serde(default)]
    eye: [f32; 3],
    /// Each is read by itself, so that an error can name it.
    #[serde(default)]
    display: Vec<toml::Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredDisplay {
    monitor: Option<String>,
    size: Vec<u32>,
    position: Option<Vec<u32>>,
    bottom_left: Option<Vec<f32>>,
    bottom_right: Option<Vec<f32>>,
    top_left: Option<Vec<f32>>,
}

/// serde would drop an array's surplus numbers without a word.
fn vector<T: Copy, V: From<[T; N]>, const N: usize>(
    name: &str,
    numbers: &[T],
) -> Result<V, String> {
    let wrong = |_| format!("`{name}` needs {N} numbers, and has {}", numbers.len());
    numbers.try_into().map(|numbers: [T; N]| numbers.into()).map_err(wrong)
}

fn display(table: toml::Table) -> Result<WallDisplay, String> {
    let stored = StoredDisplay::deserialize(table).map_err(|error| error.to_string())?;
    let place = match (stored.position, stored.bottom_left, stored.bottom_right, stored.top_left) {
        (Some(position), None, None, None) => {
            DisplayPlace::Flat(vector::<_, _, 2>("position", &position)?)
        }
        (None, Some(bottom_left), Some(bottom_right), Some(top_left)) => DisplayPlace::InSpace {
            bottom_left: vector::<_, _, 3>("bottom_left", &bottom_left)?,
            bottom_right: vector::<_, _, 3>("bottom_right", &bottom_right)?,
            top_left: vector::<_, _, 3>("top_left", &top_left)?,
        },
        _ => {
            return Err(
                "give either `position`, or `bottom_left`, `bottom_right` and `top_left`".into()
            );
        }
    };
    Ok(WallDisplay {
        monitor: stored.monitor,
        size: vector::<_, _, 2>("size", &stored.size)?,
        place,
    })
}

/// A syntax error stops the parser before it knows of displays, so they are counted in the text.
fn syntax_error(text: &str, error: &toml::de::Error) -> WallError {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let headers = before.lines().filter(|line| line.trim_start().starts_with("[[display]]"));
    match headers.count().checked_sub(1) {
        Some(index) => WallError::of_display(index, None, error.to_string().trim_end()),
        None => WallError(error.to_string().trim_end().into()),
    }
}

impl FromStr for DisplayWall {
    type Err = WallError;

    /// Reads the text of a layout file.
    fn from_str(text: &str) -> Result<Self, WallError> {
        let stored: StoredWall =
            toml::from_str(text).map_err(|error| syntax_error(text, &error))?;
        if stored.display.is_empty() {
            return Err(WallError("there is no `[[display]]`".into()));
        }
        let read = |(index, table): (usize, toml::Table)| {
            let monitor = table.get("monitor").and_then(|it| it.as_str()).map(String::from);
            display(table).map_err(|problem| {
                WallError::of_display(
                    index,
                    monitor.as_deref(),
                    &problem.trim_end().replace('\n', " "),
                )
            })
        };
        let displays =
            stored.display.into_iter().enumerate().map(read).collect::<Result<_, _>>()?;
        let wall = Self { displays, eye: stored.eye.into() };
        Layout::new(&wall).map(|_| wall)
    }
}

impl DisplayWall {
    /// Reads a layout file, and checks its geometry. The manual's page on walls has the format.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, WallError> {
        let path = path.as_ref();
        let in_file = |problem: String| WallError(format!("{}: {problem}", path.display()));
        let bytes = std::fs::read(path).map_err(|error| in_file(error.to_string()))?;
        // A byte order mark overrides the encoding. Stray bytes can only be in comments, or in names that then match nothing.
        encoding_rs::UTF_8.decode(&bytes).0.parse().map_err(|WallError(problem)| in_file(problem))
    }
}

#[cfg(test)]
mod tests {
    use bevy_math::{IVec2, UVec2};

    use super::*;

    const PAIR: &str = "# Caf\u{e9}\n[[display]]\nmonitor = 'DP-1'\nsize = [100, 60]\nposition = [0, 0]\n\n\
        [[display]]\nmonitor = 'DP-5'\nsize = [100, 60]\nposition = [110, 0]\n";

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let wanted =
            DisplayWall::grid(["DP-1", "DP-5"].map(Some), 2, UVec2::new(100, 60), IVec2::splat(10));
        let windows = format!("\u{feff}{}", PAIR.replace('\n', "\r\n"));
        for bytes in [
            PAIR.into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.into_bytes(),
            PAIR.chars().map(|it| it as u8).collect::<Vec<_>>(),
        ] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(DisplayWall::load(&file).as_ref(), Ok(&wanted));
        }
        assert!(DisplayWall::load("nowhere.toml").unwrap_err().0.starts_with("nowhere.toml: "));
    }

    #[test]
    fn each_mistake_names_its_display() {
        let corners = |right| {
            format!("bottom_left = [0, 0, -1]\nbottom_right = {right}\ntop_left = [0, 1, -1]")
        };
        for (new, problem) in [
            ("position = [-110, 0]", "-110"),
            ("position = [110, 0, 0]", "`position` needs 2 numbers"),
            ("position = [70000, 0]", "beyond"),
            ("postion = [110, 0]", "unknown field `postion`"),
            ("position = [110 0]", "line 10"),
            ("", "give either"),
            (&corners("[1, 0, -1]"), "all have a position"),
            (&corners("[-1, 0, -1]"), "the eye is behind"),
            (&corners("[1, 1, -1]"), "right angle"),
            (&corners("[0, 0, -1]"), "same point"),
            (&corners("[nan, 0, -1]"), "finite"),
        ] {
            let WallError(message) =
                PAIR.replace("position = [110, 0]", new).parse::<DisplayWall>().unwrap_err();
            assert!(message.starts_with("display 2") && message.contains(problem), "{message}");
        }
        let twice = PAIR.replace("DP-5", "dp-1").parse::<DisplayWall>().unwrap_err();
        assert_eq!(twice.0, "display 2 (`dp-1`): display 1 has that monitor too");
        assert!("".parse::<DisplayWall>().is_err());
    }
}
