// Asking for a token, and giving it up.
import { Field, Form } from "./components/form.js";
import { session } from "./core/api.js";
import { html, useLayoutEffect, useRef } from "./core/html.js";
import { prefer } from "./core/preferences.js";
import { goTo } from "./core/router.js";

function signIn({ token }) {
  sessionStorage.setItem("token", token.trim());
  session.set({ token: token.trim(), locked: false });
}

// The address stays, so that the next token opens the same view.
export function changeToken() {
  sessionStorage.removeItem("token");
  session.set({ token: null, locked: true });
}

export function signOut() {
  changeToken();
  for (const name of ["theme", "zone"]) prefer(name, null);
  goTo("#/", { replace: true });
}

export function SignIn({ refused }) {
  const field = useRef();
  useLayoutEffect(() => {
    sessionStorage.removeItem("token");
    document.title = "Sign in · Sunvane";
    field.current.focus();
  }, []);
  return html`<section class="card sign-in">
    <h1>Sign in</h1>
    <${Form} submit="Sign in" onSubmit=${signIn}>
      <${Field} label="Token" hint="Ask whoever runs this Sunvane for one. It is kept until you sign out or close the tab.">
        <input ref=${field} id="token" name="token" type="password" autocomplete="current-password" pattern="[ -~]+" title="A token has only ASCII characters" required />
      <//>
      ${refused && html`<span class="problem" role="alert">That token is not known.</span>`}
    <//>
  </section>`;
}
