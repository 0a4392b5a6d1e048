//! The shell's splitting of a script into statements.

use unanim_cli::{Dialect, Splitter};

pub fn samples() -> Vec<Vec<u8>> {
    let samples = [
        "\u{feff}a 'x;''y;' b; \"c;\"\"\" `d;`; e",
        r"a E'\';''\';' b; like'\'; c",
        "a $$;$x$;$$ b; $x$$$;$x$; $1 b$c$;",
        "a -- b;\r\nc /* d; /* e */ f; */ g; # h;\n i--1;",
        r#"a 'it\'s;' "\";" /*!50000 b */ /*M! c; */ /*+ d */ /*M e; */;"#,
        "BEGIN a; -- b\n END;\n/\n/\r\nDECLARE c /* d */; BEGIN e; END; /\nf\n/\ng;",
    ];
    samples.map(Vec::from).into()
}

/// `None` stands for a statement that is refused.
fn split(script: &[u8], is_mysql: bool) -> Vec<Option<String>> {
    let (mut splitter, dialect) = (Splitter::default(), if is_mysql { Dialect::MySql } else { Dialect::Node });
    let mut statements: Vec<_> = script.iter().filter_map(|&byte| splitter.push(byte, |_| dialect)).collect();
    statements.extend(splitter.finish());
    statements.into_iter().map(Result::ok).collect()
}

pub fn check(input: &[u8]) {
    for is_mysql in [false, true] {
        let statements = split(input, is_mysql);
        assert!(statements.len() <= input.split(|&byte| b";/\r\n".contains(&byte)).count());
        assert!(statements.iter().flatten().all(|it| !it.is_empty() && it.trim_ascii() == it), "{statements:?}");
    }

    // Whatever the text, quoting keeps it whole and a comment takes all of it.
    let text = String::from_utf8_lossy(input).replace('\0', "");
    let doubled = |quote: &str, text: &str| format!("{quote}{}{quote}", text.replace(quote, &quote.repeat(2)));
    let escaped = text.replace('\\', r"\\");
    let tag = (0..).map(|number| format!("$t{number}$")).find(|tag| !format!("{text}$").contains(tag)).unwrap();
    let quoted = [
        (false, doubled("'", &text)),
        (false, doubled("\"", &text)),
        (false, format!("E{}", doubled("'", &escaped))),
        (false, format!("E'{}'", escaped.replace('\'', r"\'"))),
        (false, format!("{tag}{text}{tag}")),
        (false, format!("q'[{}]'", text.replace("]'", "] '"))),
        (true, doubled("'", &escaped)),
        (true, format!("\"{}\"", escaped.replace('"', "\\\""))),
        (true, doubled("`", &text)),
    ];
    for (is_mysql, quoted) in quoted {
        let statement = format!("a {quoted} b");
        assert_eq!(split(format!("{statement}; c").as_bytes(), is_mysql), [Some(statement), Some("c".to_owned())]);
    }
    let (line, block) = (text.replace(['\r', '\n'], ""), text.replace('*', " * "));
    for (comment, is_mysql) in
        [format!("-- {line}\n"), format!("/* {block} */")].iter().flat_map(|it| [(it, false), (it, true)])
    {
        let statements = split(format!("a {comment} b; c").as_bytes(), is_mysql);
        let words: Vec<Vec<_>> = statements.iter().flatten().map(|it| it.split_whitespace().collect()).collect();
        assert_eq!(words, [vec!["a", "b"], vec!["c"]], "{comment:?}");
    }
}
