// Keeps the keyboard's place. When the focused control goes away, a browser drops the focus to the top
// of the page. Here it goes to what held that control, never to another button that Enter would press.
const HOLDERS = ".card, form, #use-setup, #use-live, section";

let control = null;
let holders = [];
let standIn = null;

const usable = (node) => node.isConnected && node.checkVisibility() && !node.disabled && !node.closest("[inert]");

addEventListener("focusin", ({ target }) => {
  if (target === standIn || target.closest("dialog")) return; // a dialog gives the focus back by itself
  [control, holders, standIn] = [target, [], null];
  for (let node = target; (node = node.parentElement?.closest(HOLDERS));) holders.push(node);
});
addEventListener("pointerdown", () => (control = null), true);

function keepPlace() {
  const focused = document.activeElement;
  if (!control || document.querySelector("dialog[open]")) return;
  if (focused !== document.body && focused !== standIn && usable(focused)) return;
  const next = [control, ...holders, ...document.querySelectorAll("main > section")].find(usable);
  if (!next || next === focused) return;
  if (next !== control) {
    standIn = next;
    if (!next.hasAttribute("tabindex")) next.tabIndex = -1;
  }
  next.focus({ preventScroll: true });
}

new MutationObserver(keepPlace).observe(document.body, {
  subtree: true, childList: true, attributeFilter: ["hidden", "disabled", "inert", "open"],
});
