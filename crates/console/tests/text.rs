//! Typing, words, scripts and escaping.

use baton_console::{Editor, Escaped, LineError, MAX_LINE, script, split_words};

fn lines(typed: &[u8]) -> Vec<Result<String, LineError>> {
    let mut editor = Editor::new("> ");
    typed.iter().filter_map(|byte| editor.feed(*byte, &mut String::new())).collect()
}

fn texts(typed: &str) -> Vec<String> {
    lines(typed.as_bytes()).into_iter().map(Result::unwrap).collect()
}

#[test]
fn each_line_end_ends_one_line() {
    assert_eq!(texts("\u{feff}a\rb\nc\r\n\r\n\n\rd\x1b\n"), ["a", "b", "c", "", "", "", "d"]);
}

#[test]
fn editing_keys() {
    for (typed, expected) in [
        ("añb\x7f\x08c\n", "ac"),
        ("日本\x1b[Dx\x1b[C!\n", "日x本!"),
        ("bc\x01a\x05d\x1bOH\x1b[3~\x1b[4~e\n", "bcde"),
        ("one two  \x17three\n", "one three"),
        ("abcd\x02\x02\x0b\x02\x15\n", "b"),
        ("\x7f\x1b[D\x1b[A\x1b[B\x1b[1;5Cok\n", "ok"),
        ("oops\x03", ""),
        (&format!("{}\x15ok\n", "x".repeat(MAX_LINE + 1)), "ok"),
    ] {
        assert_eq!(texts(typed), [expected]);
    }
}

#[test]
fn a_long_line_is_redrawn_within_one_row() {
    let (mut editor, mut echo) = (Editor::new("> "), String::new());
    let line = "é".repeat(100) + &"z".repeat(100);
    for byte in line.bytes() {
        editor.feed(byte, &mut String::new());
    }
    for byte in b"\x7f\x01\x1bfx".iter() {
        editor.feed(*byte, &mut echo);
    }
    let (start, end) = ("é".repeat(69), "z".repeat(70));
    assert_eq!(echo, format!("\r> {end}\x1b[K\r> é{start}\x1b[K\r> \r> x{start}\x1b[K\r> x"));
}

#[test]
fn history_keeps_the_line_being_typed() {
    assert_eq!(
        texts("a\nb\nb\n\x1b[A\x1b[A\x1b[A\ndraft\x10\x10\x0e\x0e\x0e\n"),
        ["a", "b", "b", "a", "draft"]
    );
}

#[test]
fn a_bad_line_is_refused_and_the_next_is_read() {
    let longest = "x".repeat(MAX_LINE);
    let typed =
        [longest.as_bytes(), b"\n", longest.as_bytes(), b"y\ncaf\xe9\nl\0s\0\nok\n"].concat();
    assert_eq!(
        lines(&typed),
        [
            Ok(longest),
            Err(LineError::TooLong),
            Err(LineError::NotUtf8),
            Err(LineError::NotUtf8),
            Ok("ok".into())
        ]
    );
}

#[test]
fn words() {
    for (line, expected) in [
        ("  a\tb  ", &["a", "b"][..]),
        (r#"put "a b" "" x"y z"w"#, &["put", "a b", "", "xy zw"]),
        (r#""say \"hi\"" "C:\dir\\" a\b"#, &[r#"say "hi""#, r"C:\dir\", r"a\b"]),
        ("#comment \"", &[]),
        ("put colour #fff \"#\" # comment", &["put", "colour", "#fff", "#"]),
    ] {
        assert_eq!(split_words(line).unwrap(), expected);
    }
    assert_eq!(split_words("put a \"b"), Err(LineError::OpenQuote));
    assert_eq!(split_words(&"a ".repeat(513)), Err(LineError::TooManyWords));
}

#[test]
fn scripts_in_every_encoding() {
    let text = "\u{feff}put é 😀\r\n\r\nls\rmem";
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(
            script::lines(&script::decode(&bytes).unwrap()).collect::<Vec<_>>(),
            ["put é 😀", "", "ls", "mem"]
        );
    }
    assert_eq!(script::decode(b"l\0s\0"), Err(script::Error::ZeroBytes));
    assert_eq!(script::decode(b"\xff\xfe\0\0l\0\0\0"), Err(script::Error::ZeroBytes));
    assert_eq!(script::decode(b"ls\r\nput a caf\xe9"), Err(script::Error::Encoding(2)));
    assert_eq!(script::decode(b"ls\n\xe9"), Err(script::Error::Encoding(2)));
}

#[test]
fn escaping_agrees_with_the_standard_decoder() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let bytes: Vec<u8> = (0..rng.usize(..9))
            .map(|_| *rng.choice(b"a\n\x1b\x7f\x80\x9b\xa0\xbf\xc2\xe0\xe2\xed\xf0\xff").unwrap())
            .collect();
        let hex =
            |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
        let show =
            |c: char| if c.is_control() { hex(c.to_string().as_bytes()) } else { c.to_string() };
        let expected: String = bytes
            .utf8_chunks()
            .map(|chunk| {
                chunk.valid().chars().map(show).collect::<String>() + &hex(chunk.invalid())
            })
            .collect();
        assert_eq!(Escaped(&bytes).to_string(), expected);
    }
}

#[test]
fn other_quotes_group_words_and_apostrophes_do_not() {
    for (line, expected) in [
        ("put 'a b' c", &["put", "a b", "c"][..]),
        ("it's Bob's 'tis", &["it's", "Bob's", "'tis"]),
        ("'it's \"so\" \\ #' '' --append='a b'", &["it's \"so\" \\ #", "", "--append=a b"]),
        ("\"'a b'\" \"x='\" y'", &["'a b'", "x='", "y'"]),
        ("«a b» »c d« »", &["a b", "c d", "»"]),
        ("“a b”, „c d“ ‘e f’ it’s --append=“g h”", &["a b,", "c d", "e f", "it’s", "--append=g h"]),
    ] {
        assert_eq!(split_words(line).unwrap(), expected);
    }
    assert_eq!(split_words("put “a b"), Err(LineError::OpenQuote));
}
