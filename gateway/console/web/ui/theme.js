// Light or dark: the system's choice, until the user makes another.

const STORAGE_KEY = "stripestore.theme";

export function applyTheme() {
  document.documentElement.style.colorScheme = localStorage.getItem(STORAGE_KEY) ?? "";
}

export function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  if ((localStorage.getItem(STORAGE_KEY) ?? system) === system) {
    localStorage.setItem(STORAGE_KEY, system === "dark" ? "light" : "dark");
  } else {
    localStorage.removeItem(STORAGE_KEY);
  }
  applyTheme();
}
