// The ways in: a key, a directory's password, or an identity provider.

import { takeFarewell } from "../api/session.js";
import { signIn } from "../api/sign_in.js";
import {
  finishWithProvider,
  isBackFromProvider,
  leaveForProvider,
  offeredWays,
  signOnToDirectory,
} from "../api/sign_on.js";
import { field, form, input } from "../ui/dialog.js";
import { h, replace } from "../ui/dom.js";
import { explain } from "../ui/toast.js";
import { button, warning } from "../ui/widgets.js";

/** @typedef {import("../api/sign_on.js").Ways} Ways */

/** @param {() => void} done */
function keyForm(done) {
  const accessKey = input({ name: "access-key", autocomplete: "username", required: true });
  const secret = input({
    name: "secret-key",
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const token = input({ name: "session-token", type: "password" });
  const fields = [
    field("Access key", accessKey),
    field("Secret key", secret, "It never leaves your browser."),
    field("Session token", token, "Only for a temporary key."),
  ];
  return form(fields, [h("button", { class: "primary" }, "Sign in")], async () => {
    await signIn(accessKey.value.trim(), secret.value.trim(), token.value.trim() || undefined);
    secret.value = "";
    token.value = "";
    done();
  });
}

/**
 * @param {Ways} ways
 * @param {() => void} done
 */
function directoryForm(ways, done) {
  if (location.protocol !== "https:" && !ways.ldap_over_http) {
    return warning(
      "a directory's password is sent only by HTTPS. Open the console at an https address",
    );
  }
  const name = input({ name: "username", autocomplete: "username", required: true });
  const password = input({
    name: "password",
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const fields = [
    field("User name", name),
    field("Password", password, "That of your directory (LDAP)."),
  ];
  return form(fields, [h("button", { class: "primary" }, "Sign in")], async () => {
    await signOnToDirectory(name.value.trim(), password.value);
    password.value = "";
    done();
  });
}

/**
 * @param {Ways} ways
 * @param {() => void} done
 */
function drawWays(ways, done) {
  const { oidc } = ways;
  const chosen = h("div", { class: "stack" });
  /** @param {boolean} byDirectory */
  const choose = (byDirectory) => {
    const other = byDirectory ? "Use an access key" : "Use a name and password";
    replace(
      chosen,
      byDirectory ? directoryForm(ways, done) : keyForm(done),
      ways.ldap && button(other, () => choose(!byDirectory), { kind: "value" }),
    );
    chosen.querySelector("input")?.focus();
  };
  choose(false);
  const viaProvider = oidc && [
    form([], [h("button", {}, `Sign in with ${new URL(oidc.issuer).host}`)], () =>
      leaveForProvider(oidc),
    ),
    h("small", { class: "or" }, "or"),
  ];
  return [viaProvider, chosen];
}

/**
 * @param {HTMLElement} root
 * @returns {Promise<void>} once the user is signed in
 */
export async function signInPage(root) {
  let notice = takeFarewell();
  try {
    if (isBackFromProvider()) return await finishWithProvider();
  } catch (error) {
    notice = explain(error);
  }
  const ways = await offeredWays().catch(() => ({ ldap: false, ldap_over_http: false }));
  const plain = "This connection is not encrypted. Use HTTPS on a network that you do not trust.";

  await new Promise((resolve) => {
    const card = h(
      "div",
      { class: "card stack" },
      h("h1", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "stripestore"),
      notice && warning(notice),
      drawWays(ways, () => resolve(null)),
    );
    replace(root, h("main", { class: "sign-in" }, card, !isSecureContext && h("small", {}, plain)));
    card.querySelector("input")?.focus();
  });
}
