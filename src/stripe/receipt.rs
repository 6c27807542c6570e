//! What weir tells Stripe, and its own log, of an event that it has accepted.

#[derive(Debug, PartialEq)]
pub enum Receipt {
    Used,
    /// It is stored, and changes no account until another event comes.
    Kept(Reason),
    Unused(Reason),
}

/// Why an event has changed no account.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    OtherMode,
    OtherType,
    NoPlansSold,
    NotAPurchase,
    Unpaid,
    NoAccountNamed,
    MetadataRequired,
    NoAccountInMetadata,
    NoCreditsInMetadata,
    NoPaymentIntent,
    RefundStands,
    NoPurchaseYet,
    NoSuchAccount,
    DeletedAccount,
    NoSubscription,
    NoSubscriptionYet,
    SubscriptionHasNoAccount,
    PriceNotSold,
    NoPeriod,
}

impl Reason {
    pub fn message(self) -> &'static str {
        match self {
            Self::OtherMode => "The event's livemode is not the one that stripe.livemode in the policy asks for.",
            Self::OtherType => "weir does not use events of this type.",
            Self::NoPlansSold => "The event is about a subscription, and no plan in the policy has stripe_prices.",
            Self::NotAPurchase => "The session's mode is not payment, and it has no subscription.",
            Self::Unpaid => "The session is unpaid. checkout.session.async_payment_succeeded will credit it.",
            Self::NoAccountNamed => "The session names no account in metadata.weir_account or client_reference_id.",
            Self::MetadataRequired => {
                "The session has no metadata.weir_account, and its client_reference_id is ignored because \
                 stripe.require_metadata is on in the policy."
            }
            Self::NoAccountInMetadata => "The PaymentIntent has no metadata.weir_account.",
            Self::NoCreditsInMetadata => "The PaymentIntent has no metadata.weir_credits_usd.",
            Self::NoPaymentIntent => "The refund or dispute has no payment_intent, so it is of no purchase of weir's.",
            Self::RefundStands => "The refund has not failed. charge.refunded is the event that takes its money back.",
            Self::NoPurchaseYet => "weir knows no purchase with this payment_intent. The event counts if one comes.",
            Self::NoSuchAccount => "Its account does not exist. The event counts if that account is restored.",
            Self::DeletedAccount => "The payment was made to an earlier account with this id, which has been deleted.",
            Self::NoSubscription => {
                "The event names no subscription. weir sells credit only by Checkout or PaymentIntent."
            }
            Self::NoSubscriptionYet => {
                "No customer.subscription event has come for this subscription. It counts once one does."
            }
            Self::SubscriptionHasNoAccount => {
                "The subscription has no metadata.weir_account, and no Checkout session has named its account. \
                 The event counts once either does."
            }
            Self::PriceNotSold => {
                "None of the subscription's prices is in a plan's stripe_prices, so it gives no plan."
            }
            Self::NoPeriod => "No line of the invoice charges for a period of the subscription.",
        }
    }
}
