//! Each folder of the driver imports only those below it.

use std::path::Path;

const TOP_DOWN: [&str; 8] =
    ["api", "wsi", "queue", "command", "objects", "transport", "hardware", "strict"];

#[test]
fn no_folder_imports_one_above_it() {
    for (level, folder) in TOP_DOWN.into_iter().enumerate() {
        let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder).read_dir();
        for path in files.unwrap().map(|file| file.unwrap().path()) {
            let source = std::fs::read_to_string(&path).unwrap();
            let lines = source.lines().filter(|line| !line.trim_start().starts_with("//"));
            let words = lines.flat_map(|line| line.split([' ', '{', '(', '<', '&']));
            for word in words.map(|word| word.trim_start_matches('$').trim_start_matches("crate::"))
            {
                let above =
                    TOP_DOWN[..level].iter().find(|it| word.starts_with(&format!("{it}::")));
                assert_eq!(above, None, "{} names {word}", path.display());
            }
        }
    }
}
