// Stripe's events, signed by the official package.
import Stripe from 'stripe';

export const stripeEvent = (type, object) => ({ id: `evt_${type}`, object: 'event', type, data: { object } });

export const signatureOf = (event, secret) => ({
  'stripe-signature': Stripe.webhooks.generateTestHeaderString({ payload: JSON.stringify(event), secret }),
});

export const checkoutEvent = (account, intent, cents) =>
  stripeEvent('checkout.session.completed', {
    id: `cs_${intent}`,
    mode: 'payment',
    payment_status: 'paid',
    payment_intent: intent,
    client_reference_id: account,
    currency: 'usd',
    amount_subtotal: cents,
    amount_total: cents,
  });

export const refundEvent = (intent, captured, refunded) =>
  stripeEvent('charge.refunded', { payment_intent: intent, amount_captured: captured, amount_refunded: refunded });
