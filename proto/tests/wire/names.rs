//! Names as text.

use shardns_proto::dns::{Name, NameError};

use crate::{generate, seed};

#[test]
fn any_name_survives_text_and_is_lower_case() {
    let mut rng = seed::rng();
    for _ in 0..3000 {
        let theirs = generate::name(&mut rng);
        let name = Name::from_labels(theirs.iter()).unwrap();
        assert!(name.labels().eq(theirs.to_lowercase().iter()));
        let text = name.to_string();
        assert!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{text:?}");
        assert_eq!(text.to_ascii_uppercase().parse().as_ref(), Ok(&name));
        assert_eq!(Name::from_wire(name.wire()), Some(name));
    }
}

#[test]
fn text_is_read_as_people_write_it() {
    for (text, wire) in [
        (".", &b"\0"[..]),
        ("WWW.Example.", b"\x03www\x07example\0"),
        (r"a\.b.\000\255", b"\x03a.b\x02\0\xff\0"),
        ("Bücher.de", b"\x0dxn--bcher-kva\x02de\0"),
    ] {
        assert_eq!(text.parse::<Name>().unwrap().wire(), wire);
    }
}

#[test]
fn bad_text_is_refused_with_its_reason() {
    let long = |last| format!("{0}.{0}.{0}.{1}", "a".repeat(63), "a".repeat(last));
    assert_eq!(
        Name::from_host(long(61).as_bytes()).unwrap().wire().len(),
        255
    );
    for (text, error) in [
        ("", NameError::EmptyLabel),
        ("a..b", NameError::EmptyLabel),
        (".a", NameError::EmptyLabel),
        ("a b", NameError::Character),
        (r"a\256", NameError::Character),
        (r"a\25", NameError::Character),
        (r"a\", NameError::Character),
        (&"a".repeat(64), NameError::LongLabel),
        (&long(62), NameError::LongName),
    ] {
        assert_eq!(text.parse::<Name>(), Err(error), "{text}");
        assert_eq!(Name::from_host(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn a_zone_holds_whole_labels() {
    let is_in =
        |name: &str, zone: &str| name.parse::<Name>().unwrap().is_in(&zone.parse().unwrap());
    assert!(is_in("a.b.c", "b.c") && is_in("b.c", "b.c") && is_in("c", "."));
    assert!(!is_in("ab.c", "b.c") && !is_in(r"a\001b.c", "b.c") && !is_in("c", "b.c"));
}
