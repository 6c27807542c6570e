//! What a reply costs, however it ends.

use super::*;

fn reported(input: u64, output: u64) -> Json {
    json!({ "usage": { "input_tokens": input, "output_tokens": output } })
}

fn event(data: Json) -> String {
    format!("data: {data}\n\n")
}

#[test]
fn a_reply_is_read_only_where_it_could_change_the_charge() {
    let is_read = |route: &str, length| {
        Seller::new(route, "").quote("POST /run", json!({})).meter(Some("application/json"), length).is_some()
    };
    assert_eq!([None, Some(4096), Some(4097)].map(|length| is_read("price.request = 1", length)), [true, true, false]);
    assert_eq!([LLM, "price.item = 1", "price.minute = 1"].map(|route| is_read(route, Some(5000))), [true; 3]);
    assert!(!is_read("", None));
}

#[test]
fn a_reply_that_is_only_an_error_is_free() {
    let (metered, flat) = (Seller::new(LLM, MODEL), Seller::new("price.request = 0.001", ""));
    let (error, more) = (json!({ "error": { "message": "no" } }), json!({ "error": { "message": "no" }, "url": "u" }));
    assert_eq!(metered.bill(CHAT, json!({ "model": "m" }), more.clone()), None);
    assert_eq!(flat.bill("POST /run", json!({}), error), None);
    assert_eq!(flat.bill("POST /run", json!({}), more), Some((1000, false)));
}

#[test]
fn tokens_count_only_where_they_are_metered() {
    let seller = Seller::new("meter = 'llm'\nprice.request = 0.001", MODEL);
    for (request, cost, seen) in [(CHAT, 1023, usage(3, 2)), ("POST /cancel", 1000, usage(0, 0))] {
        let quote = seller.quote(request, json!({ "model": "m" }));
        let mut meter = quote.meter(Some("application/json"), None).unwrap();
        meter.feed(reported(3, 2).to_string().as_bytes());
        assert_eq!(quote.tokens_seen(&meter), seen);
        let charge = quote.charge(&seller.0, Some(&meter), Ending::Whole);
        assert_eq!(charge, Some(Charge { usage: seen, cost: Micros(cost), ..Charge::default() }));
    }
}

#[test]
fn deferred_work_costs_its_reservation_unless_its_reply_has_the_final_count() {
    let seller = Seller::new(LLM, &format!("{MODEL}\nvideo.price.item = 0.001"));
    let body = json!({ "model": "m", "input": "Hello there", "background": true, "max_output_tokens": 50 });
    let (quote, demand) = seller.ask("POST /responses", body).unwrap();
    let held = Some((demand.input.0 as i64 + 500, true));
    let charge = |reply: &str| seller.charge(&quote, reply, Ending::Whole);
    assert!(!demand.input.is_zero());
    assert_eq!(charge(r#"{"status":"queued"}"#), held);
    assert_eq!(charge(r#"{"data":[{},{}]}"#), held);
    assert_eq!(charge(&event(reported(3, 2))), held);
    assert_eq!(charge(&reported(3, 2).to_string()), Some((23, false)));

    let videos = |reply| seller.bill("POST /videos", json!({ "model": "video", "n": 3 }), reply);
    assert_eq!(videos(json!({ "status": "queued" })), Some((3000, true)));
    assert_eq!(videos(json!({ "data": [{}, {}] })), Some((2000, false)));
}

#[test]
fn output_that_weir_gave_up_waiting_for_is_charged_by_the_time_up_to_the_cap() {
    let seller = Seller::new(LLM, "m = { price.output = 1, output_rate = 30 }");
    let capped = seller.quote(CHAT, json!({ "model": "m", "max_tokens": 100 }));
    let open = seller.quote(CHAT, json!({ "model": "m" }));
    let charge = |quote, span| seller.charge(quote, &event(reported(3, 2)), Ending::Outwaited(Millis(span)));
    assert_eq!(charge(&capped, 2001), Some((61, true)));
    assert_eq!(charge(&capped, 60_000), Some((100, true)));
    assert_eq!(charge(&open, 60_000), Some((1800, true)));
    assert_eq!(seller.charge(&open, &event(reported(3, 2)), Ending::Whole), Some((2, false)));
    assert_eq!(seller.charge(&open, &reported(3, 2).to_string(), Ending::Outwaited(Millis(9000))), Some((2, false)));
}

#[test]
fn items_are_charged_as_listed_in_a_whole_reply_and_else_as_asked_for() {
    let seller = Seller::new("price.item = 0.001", "");
    let (quote, two) = (seller.quote("POST /images", json!({ "n": 3 })), json!({ "data": [{}, {}] }));
    assert_eq!(seller.charge(&quote, &two.to_string(), Ending::Whole), Some((2000, false)));
    assert_eq!(seller.charge(&quote, &two.to_string(), Ending::Cut), Some((3000, true)));
    assert_eq!(seller.bill("GET /images", Json::Null, two), Some((0, false)));
}

#[test]
fn audio_is_charged_as_reported_and_else_as_held() {
    let seller = Seller::new("price.minute = 0.006", "");
    assert_eq!(seller.bill("POST /listen", json!({}), json!({ "duration": 1.5 })), Some((150, false)));
    assert_eq!(seller.bill("POST /listen", json!({}), json!({})), Some((6000, true)));
    assert_eq!(seller.bill("GET /listen", Json::Null, json!({})), Some((0, false)));
}

#[test]
fn a_guess_at_tokens_is_an_estimate_unless_the_price_is_by_the_call_alone() {
    let seller = Seller::new(LLM, "free = {}\nflat.price.request = 1\nboth.price = { request = 1, input = 1 }");
    let is_estimated = |model| seller.bill(CHAT, json!({ "model": model }), json!({})).unwrap().1;
    assert_eq!(["free", "flat", "both"].map(is_estimated), [true, false, true]);
}

const SEVERAL: &str = "m.price.input = 1\nm-2.price.input = 2\nother.price.input = 30\nsage.price.input = 400\n\
    unasked.price.input = 5000\n'*'.price.input = 60_000";

fn naming_several() -> Json {
    json!({ "model": "m", "models": ["m-2", "other"], "tools": [{ "type": "advisor", "model": "sage" }] })
}

#[test]
fn an_answer_is_charged_at_the_model_that_gave_it_and_else_at_the_dearest_that_could_have() {
    let seller = Seller::new(LLM, SEVERAL);
    let cost = |body, model: &str| {
        seller.bill(CHAT, body, json!({ "model": model, "usage": { "input_tokens": 1 } })).unwrap().0
    };
    let names = ["m", "m-2", "m-2-20300101", "m@2030", "m-203", "m-large", "sage", ""];
    assert_eq!(names.map(|name| cost(naming_several(), name)), [1, 2, 2, 1, 30, 30, 30, 30]);
    assert_eq!(cost(json!({ "model": "m" }), "other"), 1);
}

#[test]
fn work_beside_the_answer_is_charged_at_its_own_model() {
    let seller = Seller::new(LLM, SEVERAL);
    let cost = |body, answering: &str, helping: Option<&str>| {
        let extra = json!({ "type": "advisor_message", "model": helping, "input_tokens": 1 });
        let reply = json!({ "model": answering, "usage": { "input_tokens": 1, "iterations": [extra] } });
        seller.bill(CHAT, body, reply).unwrap().0
    };
    let helpers = [None, Some("sage-20300101"), Some("unasked"), Some("unknown")];
    assert_eq!(helpers.map(|helping| cost(naming_several(), "m", helping)), [2, 401, 5001, 401]);
    assert_eq!(cost(naming_several(), "unknown", None), 60);
    assert_eq!(cost(json!({ "model": "m" }), "m", Some("sage")), 401);
}
