#pragma once

/* The dots and dashes of a capital letter, or "" for anything else. */
const char *morse(char letter);
