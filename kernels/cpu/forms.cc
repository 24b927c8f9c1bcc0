#include <stdexcept>
#include <string>

#include "cpu/form.h"

namespace headshard::cpu {

namespace portable {
extern const Form kForm;
}
namespace avx2 {
extern const Form kForm;
}
namespace avx512 {
extern const Form kForm;
}
namespace avx512bf16 {
extern const Form kForm;
}

namespace {

std::vector<const Form*> runnableForms() {
  std::vector<const Form*> forms;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512vnni")) {
    forms.push_back(&avx512::kForm);
    // The bfloat16 dot product has twice the float rate on AMD, and about half of it on Intel.
    if (__builtin_cpu_supports("avx512bf16")) {
      forms.insert(__builtin_cpu_is("amd") ? forms.begin() : forms.end(), &avx512bf16::kForm);
    }
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) forms.push_back(&avx2::kForm);
#endif
  forms.push_back(&portable::kForm);
  return forms;
}

}  // namespace

std::vector<std::string_view> supportedForms() {
  std::vector<std::string_view> names;
  for (const Form* form : runnableForms()) names.push_back(form->name);
  return names;
}

const Form& findForm(std::string_view name) {
  std::string choices;
  for (const Form* form : runnableForms()) {
    if (form->name == name) return *form;
    choices.append(choices.empty() ? "" : ", ").append(form->name);
  }
  throw std::runtime_error("this processor has no kernel form \"" + std::string(name) + "\"; it has " + choices);
}

}  // namespace headshard::cpu
