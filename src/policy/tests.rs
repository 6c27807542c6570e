//! The loader, and the questions that a policy answers alone.

use super::price::Tariff;
use super::route::Match;
use super::{Policy, matrix, path};
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Quantities;
use crate::base::usage::Usage;
use crate::tests::{for_seeds, mutate, pick};

const SMALLEST: &str = "version = 1\n[plans.free]\nmin_deposit = 0\n[routes.text]\nmatch = ['POST /v1/chat']\n";
const SAMPLES: [&str; 5] = [
    include_str!("../../policy.toml"),
    include_str!("../../presets/tiered-gateway.toml"),
    include_str!("../../presets/fair-use.toml"),
    include_str!("../../presets/sessions.toml"),
    include_str!("../../presets/token-bucket.toml"),
];

/// What is added begins on line 6, inside the route.
fn with(more: &str) -> Policy {
    Policy::load([SMALLEST, more].concat().as_bytes()).unwrap()
}

#[test]
fn a_mistake_is_reported_with_its_line_and_cause() {
    let rpm = "[limits]\nrpm = { count = 'requests', per = '1m' }\n";
    let cases = [
        ("limit = []".into(), 6, "routes.text.limit: unknown key \"limit\"; the nearest valid name is \"limits\""),
        (format!("limits = [\n'rmp']\n{rpm}"), 7, "unknown limit \"rmp\"; the nearest valid name is \"rpm\""),
        (format!("limits = ['rpm', 'rpm']\n{rpm}"), 6, "is listed twice"),
        (rpm.replace("requests", "request"), 7, "the nearest valid name is \"requests\""),
        (rpm.replace("1m", "1M"), 7, "must be a duration"),
        (rpm.replace("1m", "0s"), 7, "must be a duration"),
        (rpm.replace("1m", "month"), 7, "needs window = \"fixed\""),
        (format!("{rpm}[plans.b]\nlimits.rpm = -1"), 9, "must be a whole number"),
        (format!("{rpm}[plans.b]\nlimits.rpm = nan"), 9, "must be a whole number"),
        (format!("{rpm}[plans.b]\nlimits.rpm = {{ max = 1, burst = 2 }}"), 9, "has a burst"),
        (format!("{rpm}[plans.b]\nlimits.rpm = {{ max = 1, then = 'fre' }}"), 9, "nearest valid name is \"free\""),
        (format!("{rpm}[plans.b]\nlimits.rpm = {{ max = 1, then = 'b' }}"), 9, "in a cycle"),
        ("[plans.b]\nmin_deposit = 0".into(), 7, "has the same min_deposit"),
        ("pool = 'image'\n[pools.image]".into(), 2, "must size the pool \"image\""),
        ("[pools.a]\n[plans.b]\npools.a = { use = 'a' }".into(), 8, "itself uses another pool"),
        ("meter =\u{a0}'llm'".into(), 6, "this line has an unusual space (U+00A0)"),
        ("meter = “llm”".into(), 6, "this line has the curly quote “"),
        ("```".into(), 6, "this line has a Markdown fence"),
        ("price.input = 1".into(), 6, "needs meter = \"llm\""),
        ("price.search = 1".into(), 6, "needs meter = \"llm\""),
        ("[sessions]\nprice.output = 1".into(), 7, "needs meter = \"llm\""),
        ("[models.a]\nservice_tiers.flex = 0".into(), 7, "a factor from 0.001"),
        ("[routes.b]\nmatch = 'GET /{a}{b}'".into(), 7, "at most one {name}"),
        ("[routes.b]\nmatch = ['GET /{a}', 'GET /{b}']".into(), 7, "is matched twice"),
        ("price.request = 1e-9".into(), 6, "from 0.000001"),
        ("max_body = '1GiB'".into(), 6, "must be a size"),
        ("max_body = '65MiB'".into(), 6, "at most \"64MiB\""),
        ("[routes.b]\nmatch = 'post /V1/chat/'".into(), 7, "is matched twice"),
        ("[routes.b]\nmatch = 'POTS /a'".into(), 7, "nearest valid name is \"POST\""),
        ("[routes.b]\nmatch = 'GET /a/*/b'".into(), 7, "only at the end"),
        ("[routes.b]\nmatch = 'GET /healthz'".into(), 7, "weir itself serves /healthz"),
        ("[models.a]\n[models.b]\naliases = ['A']".into(), 8, "already names a model"),
        ("[models.large]\n[models.b]\nfallback = 'larg'".into(), 8, "nearest valid name is \"large\""),
        ("[stripe]\nbanana = 1".into(), 7, "\"banana\"; the valid names are \"require_metadata\", \"livemode\""),
        ("[stripe]\nmetadata = true".into(), 7, "nearest valid name is \"require_metadata\""),
        ("[errors.queue_ful]".into(), 6, "nearest valid name is \"queue_full\""),
        ("[errors.queue_full]\nmessage = '{wiat}'".into(), 7, "nearest valid name is \"wait\""),
        ("[sessions]\nprice.minute = 1".into(), 6, "priced sessions need max_duration"),
        ("[responses]\nbrand = \"a\\nb\"".into(), 7, "a name is 1 to 64"),
        ("[origin]\nurl = 'example.com'".into(), 7, "must be an http or https URL"),
        ("fields = [{ path = 'a[', type = 'string' }]".into(), 6, "keys joined by dots"),
        ("\n\nmatch = 1".into(), 8, "not valid TOML"),
    ];
    for (more, line, cause) in cases {
        let error = Policy::load([SMALLEST, &more].concat().as_bytes()).expect_err(&more);
        assert!(error.line == line && error.message.contains(cause), "{more}\ngave {error:?}");
    }
}

#[test]
fn a_version_a_route_and_a_first_plan_are_required() {
    for (from, to, cause) in [
        ("version = 1", "", "version: is required"),
        ("version = 1", "version = 2\nnew_key = 1", "the only policy format that this release reads"),
        ("min_deposit = 0", "min_deposit = 1", "one plan needs min_deposit = 0"),
        ("[routes.text]\nmatch = ['POST /v1/chat']", "", "needs a route"),
        ("version", &format!("#{}\nversion", " ".repeat(1 << 20)), "the limit is 1048576"),
    ] {
        let error = Policy::load(SMALLEST.replace(from, to).as_bytes()).unwrap_err();
        assert!(error.message.contains(cause), "{error:?}");
    }
}

#[test]
fn a_file_loads_the_same_however_an_editor_saved_it() {
    for text in SAMPLES {
        let read = |bytes: &[u8]| format!("{:?}", Policy::load(bytes).unwrap());
        let windows = text.replace('\n', "\r\n");
        for saved in [format!("\u{feff}{windows}"), windows] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), saved.clone().into_bytes()] {
                assert_eq!(read(&bytes), read(text.as_bytes()));
            }
        }
    }
    assert_eq!(Policy::load(b"version = 1\n# caf\xE9").unwrap_err().line, 2);
}

#[test]
fn any_bytes_give_a_policy_or_a_line_of_the_file() {
    let values = ["0", "-1", "1e99", "nan", "''", "'*'", "[]", "{}", "true", "'unlimited'", "'9999w'", "1979-05-27"];
    for_seeds(3000, |rng| {
        let mut lines: Vec<String> = pick(rng, &SAMPLES).lines().map(Into::into).collect();
        let line = rng.usize(..lines.len());
        if let Some((name, _)) = lines[line].split_once('=') {
            lines[line] = format!("{name}= {}", pick(rng, &values));
        }
        let bytes = if rng.bool() { lines.join("\n").into_bytes() } else { mutate(rng, lines.join("\n").as_bytes()) };
        match Policy::load(&bytes) {
            Ok(policy) => assert!(matrix::table(&policy).starts_with("plan") && matrix::pricing(&policy).is_object()),
            Err(error) => assert!((1..=bytes.len() + 1).contains(&error.line) && !error.message.is_empty()),
        }
    });
}

#[test]
fn an_encoded_slash_is_allowed_only_in_the_full_name_of_a_model() {
    let policy = with(
        "[routes.b]\nmatch = 'POST /model/{model}/*'\n[routes.c]\nmatch = ['POST /files/*', 'GET /model/*']\n\
         [models]\n'arn:a/b' = {}\n'open/*' = {}",
    );
    for method in ["POST", "OPTIONS"] {
        let path = policy.canonical_path(method, "/model/arn%3Aa%2fb/converse");
        assert_eq!(path.as_deref(), Some("/model/arn:a%2Fb/converse"));
    }
    for (method, raw) in [
        ("POST", "/model/arn:a%2Fc/converse"),
        ("POST", "/model/arn:a%252Fb/converse"),
        ("POST", "/model/arn:a%2Fb/x%2Fy"),
        ("POST", "/model/open%2Fx/converse"),
        ("POST", "/model/open%2F*/converse"),
        ("POST", "/files/arn:a%2Fb"),
        ("GET", "/model/arn:a%2Fb/converse"),
    ] {
        assert_eq!(policy.canonical_path(method, raw), None, "{method} {raw}");
    }
}

#[test]
fn a_canonical_path_has_one_spelling() {
    for_seeds(20_000, |rng| {
        let pieces = ["/", "/", "a", "é", ".", "%2F", "%2e", "%25", "%61", "%", "%FF", "\\", ";", " ", "%00"];
        let raw: String = (0..rng.usize(..8)).map(|_| pick(rng, &pieces)).collect();
        let Some(canonical) = path::canonical(&raw) else { return };
        assert_eq!(path::canonical(&path::encode(&canonical)).as_ref(), Some(&canonical));
        assert!(!["//", "/./", "/../", "%", "\\", ";"].iter().any(|unsafe_part| canonical.contains(unsafe_part)));
    });
}

#[test]
fn the_most_exact_route_wins_and_a_miscased_path_gets_none() {
    let policy = with("[routes.wide]\nmatch = 'POST /v1/*'\n[routes.files]\nmatch = ['POST /v1/f/*', 'PUT /v1/f/*']");
    let found = |method, path| match policy.route(method, path) {
        Match::Route(route) => route.name.clone(),
        Match::OtherMethods(methods) => methods.join(" "),
        Match::None => "none".into(),
    };
    let paths = ["/v1/chat", "/v1/chats", "/v1/f/a", "/v1/Chat", "/v1/F/a", "/v2"];
    assert_eq!(paths.map(|path| found("POST", path)), ["text", "wide", "files", "none", "none", "none"]);
    assert_eq!(found("GET", "/v1/f/a"), "POST PUT");
}

#[test]
fn the_longest_model_name_wins_and_nothing_is_free_by_accident() {
    let policy = with("meter = 'llm'\n[models]\n'gpt-*'.price.input = 1\n'gpt-4*' = {}\nGPT-4o.aliases = ['best']");
    let found = |name| {
        let choice = policy.model(name);
        (choice.entry.map(|model| model.name.as_str()), policy.serves(&policy.routes[0], &choice), choice.name)
    };
    assert_eq!(found("gpt-5"), (Some("gpt-*"), true, "gpt-5".into()));
    assert_eq!(found("gpt-4o-mini"), (Some("gpt-4*"), true, "gpt-4o-mini".into()));
    assert_eq!(found(" Best "), (Some("GPT-4o"), true, "gpt-4o".into()));
    assert_eq!(found("other"), (None, false, "other".into()));
}

#[test]
fn a_charge_is_rounded_up_once_and_never_overflows() {
    let price = with("meter = 'llm'\nprice = { input = 0.15, cached_input = 0.075, output = 0.6 }").routes[0].rates;
    let price = Tariff { rates: price, ..Tariff::default() }.ceiling(Tokens::ZERO, None, &Quantities::default());
    let cost = |input, cached, output| {
        price.of_usage(Usage { input: Tokens(input), cached: Tokens(cached), output: Tokens(output) }).0
    };
    assert_eq!([cost(0, 0, 0), cost(2, 1, 1), cost(1000, 800, 10), cost(1000, 9999, 0)], [0, 1, 96, 75]);
    assert_eq!(cost(u64::MAX, 0, u64::MAX), i64::MAX);
    let charges = [0.1 + 0.2, 0.0000001, -1.0, f64::NAN].map(Micros::charge_from_usd);
    assert_eq!(charges, [Some(Micros(300_000)), Some(Micros(1)), None, None]);
}

#[test]
fn any_bytes_give_a_time_that_reads_back_or_none() {
    for_seeds(20_000, |rng| {
        let sample = pick(rng, &["2030-01-31T00:00:00.5+02:00", "2030-01-31", "1893456000"]);
        if let Some(time) = Millis::from_timestamp(&String::from_utf8_lossy(&mutate(rng, sample.as_bytes()))) {
            assert_eq!(Millis::from_timestamp(&time.timestamp()), Some(time));
        }
    });
}

#[test]
fn a_name_in_a_pattern_stands_for_part_of_a_segment() {
    let policy = with(
        "[routes.named]\nmatch = ['GET /m/{model}:run', 'GET /v/{voice}/x{model}*']\n\
         [routes.full]\nmatch = 'GET /m/a:run'\n[routes.open]\nmatch = 'GET /m/*'",
    );
    let found = |path: &'static str| match policy.route("GET", path) {
        Match::Route(route) => Some((route.name.as_str(), route.model_in(path).and_then(|range| path.get(range)))),
        _ => None,
    };
    assert_eq!(found("/m/é:8b:run:run"), Some(("named", Some("é:8b:run"))));
    assert_eq!(found("/v/ada/xy/z"), Some(("named", Some("y"))));
    assert_eq!(found("/m/a:run"), Some(("full", None)));
    assert_eq!([found("/m/:run"), found("/m/a/b:run")], [Some(("open", None)); 2]);
    assert_eq!([found("/m/b:RUN"), found("/v/ada/x")], [None; 2]);
}

#[test]
fn warns_of_unnamed_deployments_and_of_what_customers_could_share() {
    for (pattern, third_party, expected) in [
        ("POST /openai/*", false, Some("priced as the model in the body")),
        ("POST /openai/deployments/*", false, Some("priced as the model in the body")),
        ("POST /openai/deployments/{name}/embeddings", false, Some("priced as the model in the body")),
        ("POST /openai/deployments/{model}/embeddings", false, None),
        ("POST /openai/deployments/large/embeddings", false, None),
        ("GET /v1/files", true, Some("each other's stored files")),
        ("POST /v1/responses/{id}/cancel", true, Some("each other's stored files")),
        ("GET /v1/*", true, Some("each other's stored files")),
        ("GET /v1/files/*", false, None),
        ("POST /v1/responses", true, None),
        ("GET /v1/models/*", true, None),
    ] {
        let more = format!(
            "[routes.b]\nmatch = '{pattern}'\nmeter = 'llm'\n[models.large]\n[origin]\nthird_party = {third_party}"
        );
        let found =
            super::warnings::warnings(&with(&more)).into_iter().find(|warning| warning.starts_with("routes.b:"));
        assert_eq!(found.is_some(), expected.is_some(), "{pattern}");
        assert!(
            found.zip(expected).is_none_or(|(found, expected)| found.contains(expected) && found.contains(pattern))
        );
    }
}
