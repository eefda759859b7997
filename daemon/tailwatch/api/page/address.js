// The reader's choices, which are kept in the page's address.

export const address = () => new URLSearchParams(location.hash.slice(1));

export function addressWith(name, value) {
  const asked = address();
  asked.set(name, value);
  return `#${asked}`;
}
