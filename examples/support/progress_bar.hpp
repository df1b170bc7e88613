// A progress bar for long calls, which leaves no trace in logs or on the screen.
#pragma once

#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <memory>
#include <string>
#include <utility>

namespace example {

/// Use it as `options.progress = ProgressBar("attention")`. It draws only on a terminal, once a
/// call has run for `patience`, and erases itself at share 1 or when its last copy goes. One bar
/// can serve many calls in turn.
class ProgressBar {
 public:
  using Clock = std::chrono::steady_clock;

  explicit ProgressBar(std::string label = "attention", std::FILE* stream = stderr,
                       Clock::duration patience = std::chrono::milliseconds(500))
      : line_(std::make_shared<Line>(stream)),
        label_(std::move(label)),
        patience_(patience),
        on_terminal_(isatty(fileno(stream)) != 0) {}

  /// Never cancels.
  bool operator()(double share) const {
    if (!on_terminal_) return true;
    if (share >= 1) {
      line_->erase();
      return true;
    }
    const Clock::time_point now = Clock::now();
    if (line_->due == Clock::time_point{}) line_->due = now + patience_;
    if (now < line_->due) return true;
    line_->due = now + std::chrono::milliseconds(100);
    constexpr std::size_t cells = 30;
    const auto percent = static_cast<std::size_t>(100 * std::max(0.0, share));
    std::string bar(percent * cells / 100, '#');
    bar.resize(cells, '.');
    line_->draw(label_ + " [" + bar + "] " + std::to_string(percent) + "%");
    return true;
  }

 private:
  // Shared, because std::function copies the bar.
  class Line {
   public:
    explicit Line(std::FILE* stream) : stream_(stream) {}
    Line(const Line&) = delete;
    Line& operator=(const Line&) = delete;
    ~Line() { erase(); }

    void draw(const std::string& contents) {
      width_ = std::max(width_, static_cast<int>(contents.size()));
      std::fprintf(stream_, "\r%-*s", width_, contents.c_str());
      std::fflush(stream_);
    }

    void erase() {
      due = {};
      if (width_ == 0) return;
      std::fprintf(stream_, "\r%*s\r", std::exchange(width_, 0), "");
      std::fflush(stream_);
    }

    Clock::time_point due{};  // when to draw next; zero between calls

   private:
    std::FILE* stream_;
    int width_ = 0;
  };

  std::shared_ptr<Line> line_;
  std::string label_;
  Clock::duration patience_;
  bool on_terminal_;
};

}  // namespace example
