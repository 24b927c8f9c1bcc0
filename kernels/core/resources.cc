#include "core/resources.h"

#include <algorithm>

#include "core/arithmetic.h"
#include "core/check.h"

namespace headshard {

// Keeps every product of two sizes far from overflow.
constexpr int kMaxMatrixSide = 1 << 24;

int Resources::add(Buffer buffer) {
  if (releasedIds_.empty()) {
    buffers_.push_back(std::move(buffer));
    return buffers_.size() - 1;
  }
  const int id = releasedIds_.back();
  releasedIds_.pop_back();
  buffers_[id] = std::move(buffer);
  return id;
}

int Resources::createBuffer(ElementType type, size_t length) {
  return add({backend_.allocate(length * bytesOf(type)), type, length});
}

int Resources::borrowBuffer(ElementType type, size_t length, std::byte* host) {
  return add({backend_.borrow({host, length * bytesOf(type)}), type, length, host});
}

void Resources::releaseBuffer(int id) {
  buffer(id);
  releasedIds_.push_back(id);
  buffers_[id] = {};
}

void Resources::resizeBuffer(int id, size_t length) {
  check(!buffer(id).host, "a pool in host memory cannot be resized");
  const ElementType type = buffer(id).type;
  buffers_[id] = {backend_.allocate(length * bytesOf(type)), type, length};
}

const Buffer& Resources::buffer(int id) const {
  check(static_cast<size_t>(id) < buffers_.size() && buffers_[id].memory, "no such buffer");
  return buffers_[id];
}

void Resources::write(int id, size_t byteOffset, std::span<const std::byte> source) {
  const Buffer& target = buffer(id);
  check(byteOffset + source.size() <= target.bytes(), "the data is larger than the buffer");
  if (target.host) {
    std::copy(source.begin(), source.end(), target.host + byteOffset);
  } else {
    backend_.write(target.memory->data() + byteOffset, source);
  }
}

void Resources::read(int id, size_t byteOffset, std::span<std::byte> target) {
  const Buffer& source = buffer(id);
  check(byteOffset + target.size() <= source.bytes(), "the buffer is smaller than the read");
  if (source.host) {
    std::copy_n(source.host + byteOffset, target.size(), target.begin());
  } else {
    backend_.read(source.memory->data() + byteOffset, target);
  }
}

int Resources::createMatrix(const MatrixShape& shape) {
  check(shape.rows > 0 && shape.rows <= kMaxMatrixSide && shape.columns > 0 && shape.columns <= kMaxMatrixSide,
        "the size of the matrix is out of range");
  check(shape.skippedColumns >= 0 && shape.skippedColumns < storedBlock(shape.type).values,
        "the skipped columns must lie in the first block");
  matrices_.push_back(backend_.createMatrix(shape));
  return matrices_.size() - 1;
}

const Matrix& Resources::matrix(int id) const {
  check(static_cast<size_t>(id) < matrices_.size(), "no such matrix");
  return *matrices_[id];
}

void Resources::fillMatrix(int id, int firstRow, int rowCount, std::span<const std::byte> stored, size_t rowStride) {
  const MatrixShape& shape = matrix(id).shape;
  const StoredBlock& block = storedBlock(shape.type);
  const size_t rowBytes =
      static_cast<size_t>(divideUp(shape.skippedColumns + shape.columns, block.values)) * block.bytes;
  check(firstRow >= 0 && rowCount > 0 && rowCount <= shape.rows - firstRow, "the rows lie outside the matrix");
  check(rowStride <= UINT32_MAX && (rowCount - 1) * rowStride + rowBytes <= stored.size(),
        "the data is shorter than the rows it should hold");
  backend_.fillMatrix(*matrices_[id], firstRow, rowCount, stored.data(), rowStride);
}

}  // namespace headshard
