//! Requests from an edge whose policy is not the actor's.

use super::*;

fn policy(limit: &str) -> String {
    format!(
        "version = 1
        limits.{limit} = {{ count = 'requests', per = '1d' }}
        plans.free = {{ min_deposit = 0, limits.{limit} = 1 }}
        routes.route = {{ match = 'POST /*', limits = ['{limit}'] }}"
    )
}

#[test]
fn a_request_counts_in_the_limits_that_either_policy_gives_its_route() {
    let mut rig = Rig::new(&policy("old"));
    let mut send = |definitions| {
        let admit = Admit { definitions: Some(definitions), ..rig.request(under(&["new"])) };
        rig.send(admit).1
    };
    assert!(matches!(send(Vec::new()), Reply::Undefined));
    assert!(matches!(send(load(&policy("new")).definitions()), Reply::Admitted(_)));
    // The actor has learnt the name.
    assert_eq!(refusal(send(Vec::new())).limit.as_deref(), Some("new"));
    assert_eq!(rig.used("old"), 1);
}
