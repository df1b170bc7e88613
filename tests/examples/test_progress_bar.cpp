// The examples' progress bar, on a pseudo-terminal and on a file.
#include <fcntl.h>
#include <unistd.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <string>

#include "../examples/support/files.hpp"
#include "../examples/support/progress_bar.hpp"
#include "fastrope/core/options.hpp"
#include "support/catch.hpp"

namespace test_progress_bar {

using example::ProgressBar;
using example::detail::File;

void run(std::FILE* stream, std::chrono::hours patience, bool to_the_end) {
  fastrope::Options options;
  options.progress = ProgressBar("work", stream, patience);
  CHECK(options.progress(0.5));
  if (to_the_end) CHECK(options.progress(1));
}

std::string on_terminal(std::chrono::hours patience, bool to_the_end) {
  const File screen(fdopen(posix_openpt(O_RDWR | O_NOCTTY), "r"));
  REQUIRE(screen);
  const int descriptor = fileno(screen.get());
  REQUIRE((grantpt(descriptor) == 0 && unlockpt(descriptor) == 0));
  const File terminal(fdopen(open(ptsname(descriptor), O_WRONLY | O_NOCTTY), "w"));
  REQUIRE(terminal);
  run(terminal.get(), patience, to_the_end);
  std::fputc('$', terminal.get());
  std::fflush(terminal.get());
  std::string shown;
  for (int c = 0; (c = std::fgetc(screen.get())) != '$' && c != EOF;) shown += static_cast<char>(c);
  return shown;
}

TEST_CASE("progress bar: shows on a terminal in a long call, then goes", "[examples][progress]") {
  const std::string bar = "work [###############...............] 50%";
  const std::string drawn_and_erased = "\r" + bar + "\r" + std::string(bar.size(), ' ') + "\r";
  CHECK(on_terminal(std::chrono::hours(0), true) == drawn_and_erased);
  CHECK(on_terminal(std::chrono::hours(0), false) == drawn_and_erased);
  CHECK(on_terminal(std::chrono::hours(1), true).empty());

  const File log(std::tmpfile());
  REQUIRE(log);
  run(log.get(), std::chrono::hours(0), true);
  CHECK(std::ftell(log.get()) == 0);
}

}  // namespace test_progress_bar
